"""Regression by an ensemble whose members each leave out one fold. Importing this imports JAX."""

from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._nn.networks import GatedNetwork
from coptd_gym._nn.regression import Examples, Heads, Size, regression_job
from coptd_gym._nn.training import Job
from coptd_gym.evaluation.methods.model.steps import FOLDS

# For each number, the one that predicts the left-out folds best counts.
_RIDGES = 1e-4, 10.0, 1e3
_RESCALED = 10  # A network that learned numbers this many times smaller cannot reach the new ones.
_CONSTANT = 1e-12  # A number whose spread is below this leaves a network nothing to learn.
_CHECKED_ROWS = 20_000  # This many steps are enough to weigh the networks against the linear part.


class Prediction(NamedTuple):
    mean: Array
    std: Array
    logits: list[Array]


class Ensemble:
    """Each member is a ridge regression plus a network for what that leaves.

    The linear part extrapolates safely and needs few steps. Each network's share is shrunk to what
    it explains on its left-out fold, so that noise is not mistaken for structure.

    Args:
        heads: What is predicted.
        examples: What to learn from. Their numbers may have any scale.
        fold: Each example's fold.
        members: How many of the folds get a member.
        earlier: An ensemble to go on from, whose linear part and scales are kept.
    """

    def __init__(
        self,
        heads: Heads,
        examples: Examples,
        fold: Array,
        members: int,
        earlier: "Ensemble | None",
    ) -> None:
        self.heads, self._fold, self._members = heads, fold, range(members)
        self._examples: Any = examples
        self.networks: list[GatedNetwork] = []
        self.linear: Array
        self.scale: Array
        self._share = np.ones(heads.numbers, np.float32)
        if earlier is not None:
            self.linear, self.scale, self.networks = earlier.linear, earlier.scale, earlier.networks
            return
        self.linear = _ridge(examples, fold)
        self.scale = self._spread_left(examples, fold)

    def suits(self, heads: Heads, width: int, examples: Examples, fold: Array) -> bool:
        """Whether training can go on from this one. A number that was constant may vary by now."""
        if (self.heads, len(self.networks[0].first.bias)) != (heads, width):
            return False
        return bool(np.all(self._spread_left(examples, fold) <= _RESCALED * self.scale + _CONSTANT))

    def jobs(self, size: Size, seed: tuple[int, ...], copies: Array | int = 1) -> list[Job]:
        """`copies` says how many times training sees each example."""
        jobs, rows = [], np.repeat(np.arange(len(self._fold)), copies)
        for k in self._members:
            left = self._left(self._examples, np.full(len(self._fold), k))
            left = np.divide(left, self.scale, out=0 * left, where=self.scale > _CONSTANT)
            own = self._examples._replace(numbers=left.astype(np.float32))
            is_held = self._fold[rows] == k
            split = [rows[~is_held], rows[is_held]] if 0 < is_held.mean() < 1 else [rows, rows]
            job = regression_job(own, self.heads, split, size, (*seed, k))
            jobs.append(job._replace(network=self.networks[k]) if self.networks else job)
        return jobs

    def adopt(self, networks: list[GatedNetwork]) -> None:
        """Take the trained networks, and forget the examples."""
        self.networks, examples, self._examples = networks, self._examples, None
        self._functions = [each.in_numpy() for each in networks]
        if len(networks) == 1 or examples.known is not None:
            return
        rows = np.arange(0, len(self._fold), 1 + len(self._fold) // _CHECKED_ROWS)
        some, fold = examples.at(rows), self._fold[rows]
        left = self._left(some, fold)
        added = self.predict(some.inputs, fold).mean - (some.numbers - left)
        share = (added * left).sum(axis=0) / ((added**2).sum(axis=0) + 1e-300)
        # A network that explains nearly everything needs no shrinking, which would only add bias.
        explains = np.mean((left - added) ** 2, axis=0) < 0.2 * np.mean(left**2, axis=0)
        self._share = np.where(explains, 1.0, share.clip(0, 1))

    def predict(self, inputs: Array, member: Array | int = -1) -> Prediction:
        """`member` says for each row which member is asked, or is −1 for the mean of all."""
        member, n = np.broadcast_to(member, len(inputs)), self.heads.numbers
        outputs = np.zeros((len(inputs), self.heads.size), np.float32)
        linear = np.zeros((len(inputs), n))
        weights = np.where(member < 0, np.float32(1 / len(self.networks)), np.float32(1))[:, None]
        is_mean = member < 0
        for k in self._members:
            is_own = is_mean | (member == k)
            rows = slice(None) if is_own.all() else np.flatnonzero(is_own)
            own = self._outputs(inputs[rows], k)
            outputs[rows] += own[0]
            linear[rows] += own[1]
        return self._prediction(outputs * weights, linear * weights)

    def predict_all(self, inputs: Array) -> list[Prediction]:
        """Each member's prediction, and last that of their mean. Each network runs only once."""
        found = [self._outputs(inputs, k) for k in self._members]
        mean = (np.mean(each, axis=0) for each in zip(*found, strict=True))
        return [*(self._prediction(*each) for each in found), self._prediction(*mean)]

    def _outputs(self, inputs: Array, k: int) -> tuple[Array, Array]:
        """What one member's network and its linear part give."""
        return self._functions[k](inputs), inputs @ self.linear[k, :-1] + self.linear[k, -1]

    def _prediction(self, outputs: Array, linear: Array) -> Prediction:
        mean, log_std, logits = self.heads.split(outputs)
        scale = self.scale
        return Prediction(
            linear + self._share * scale * mean, scale * np.exp(log_std) + _CONSTANT, logits
        )

    def _spread_left(self, examples: Examples, fold: Array) -> Array:
        left = self._left(examples, fold)
        known = np.ones(left.shape) if examples.known is None else examples.known
        return np.asarray(np.sqrt((known * left**2).sum(axis=0) / np.maximum(known.sum(axis=0), 1)))

    def _left(self, examples: Examples, member: Array) -> Array:
        """What each row's member of the linear part leaves unexplained."""
        left = examples.numbers.astype(float)
        for k in np.unique(member):
            rows = member == k
            left[rows] -= examples.inputs[rows] @ self.linear[k, :-1] + self.linear[k, -1]
        return left


def _ridge(examples: Examples, fold: Array) -> Array:
    """For each fold, the weights and the intercept that are fitted without it."""
    x = np.column_stack([examples.inputs, np.ones(len(fold))])
    y = examples.numbers.astype(float)
    is_plain = examples.known is None and examples.clipped is None
    if not is_plain:  # Where numbers are rare or cut off at bounds, only their mean is fitted.
        known = np.ones(y.shape) if examples.known is None else examples.known
        weights = np.zeros((FOLDS, x.shape[1], y.shape[1]))
        weights[:, -1] = (known * y).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        return weights
    grams = np.array([x[fold == k].T @ x[fold == k] for k in range(FOLDS)])
    sums = np.array([x[fold == k].T @ y[fold == k] for k in range(FOLDS)])
    penalty = np.diag(np.append(np.ones(x.shape[1] - 1), 1e-9))
    fits = np.array(
        [
            np.linalg.solve(grams.sum(0) - grams + each * penalty, sums.sum(0) - sums)
            for each in _RIDGES
        ]
    )
    best = np.sum(fits * (grams @ fits - 2 * sums), axis=(1, 2)).argmin(axis=0)
    return np.take_along_axis(fits, best[None, None, None], axis=0)[0]
