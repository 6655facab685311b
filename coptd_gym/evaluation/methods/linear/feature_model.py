"""One step of the target in the space of a basis."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.methods.least_squares import Predictions, StepModel, step_rewards
from coptd_gym.logs.prepared import PreparedLog

_RIDGE = 1e-5  # This share of the mean diagonal keeps overlapping features solvable.
_RESTART = 1e-6  # A tiny chance of a restart makes the long-run visits unique.


class FeatureModel(StepModel):
    """A copy of a basis for each action or, without the target's `probs`, one basis and weights ρ.

    Only the first `steps` steps are used, if given.
    """

    def __init__(
        self,
        data: PreparedLog,
        basis: Any,
        rho: Array,
        probs: Array | None,
        steps: int | None = None,
    ) -> None:
        self._data, self._basis = data, basis
        by_action = probs is not None
        self.weight: Array
        if probs is not None:
            assert data.action is not None
            self._probs, self.action, self.weight = probs, data.action, np.ones(data.steps)
        else:
            self._probs = np.ones((len(data.points), 1))
            self.action, self.weight = np.zeros(data.steps, np.int64), rho
        n, copies = basis.size, self._probs.shape[1]
        gram, cross = np.zeros((copies, n, n)), np.zeros((copies, n, copies * n))
        signals = data.signals.shape[1] + 1
        sums, start, episodes = np.zeros((copies, n, signals)), np.zeros((copies, n)), 0
        is_reset = np.isin(np.arange(data.steps), data.resets)
        for part in data.parts(steps):
            rows, following, next_probs = self._rows(part)
            first = np.flatnonzero(is_reset[part])
            start += (rows[first].T @ self._probs[part][first]).T
            episodes += len(first)
            for a in np.unique(self.action[part]):
                taken = np.flatnonzero(self.action[part] == a)
                root = np.sqrt(self.weight[part][taken, None])
                here = rows[taken] if by_action else rows[taken] * root
                there = rows[following[taken]]
                gram[a] += _dense(here.T @ here)
                sums[a] += here.T @ (root * step_rewards(data, part)[taken])
                for b in range(copies):
                    cross[a, :, b * n : (b + 1) * n] += _dense(
                        here.T @ (there * (root * next_probs[taken, b, None]))
                    )
        ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2) / n + 1e-9
        gram[:, range(1, n), range(1, n)] += ridge[:, None]  # the constant is left free
        gram[:, 0, 0] = np.maximum(gram[:, 0, 0], 1e-9)
        self._inverse = np.linalg.inv(gram)
        self.step = (self._inverse @ cross).reshape(copies * n, copies * n)
        self.rewards = (self._inverse @ sums).reshape(-1, signals)
        self.start = start.ravel() / max(episodes, 1)
        self.unit = np.tile(np.arange(n) == 0, copies) * 1.0
        self._visited = sums[:, :, -1].ravel() / max(sums[:, 0, -1].sum(), 1e-300)

    def _rows(self, part: slice) -> tuple[Any, Array, Array]:
        """Features of the steps' points and then of others; each step's next row; π there."""
        after = self._data.after[part]
        outside = after >= part.stop
        rows = self._basis(np.concatenate([np.arange(part.start, part.stop), after[outside]]))
        following = after - part.start
        following[outside] = len(after) + np.arange(outside.sum())
        return rows, following, self._probs[after] * ~self._data.log.terminated[part, None]

    def solver(self, gamma: float) -> Callable[..., Array]:
        factors = scipy.linalg.lu_factor(
            np.eye(len(self.unit)) - gamma * self.step, check_finite=False
        )
        return lambda b, transposed=False: scipy.linalg.lu_solve(
            factors, b, int(transposed), check_finite=False
        )

    def long_run(self) -> Array:
        visits = self.solver(1 - _RESTART)(self._visited, transposed=True)
        return np.asarray(visits / (visits @ self.unit))

    def ratio_weights(self, visits: Array) -> Array:
        return np.asarray(self._inverse @ visits.reshape(*self._inverse.shape[:2], -1)).reshape(
            visits.shape
        )

    def predict(self, part: Any, q: Array, next_q: Array, w: Array) -> Predictions:
        rows, following, next_probs = self._rows(part)
        steps, copies = np.arange(len(following)), self._probs.shape[1]

        def by_action(weights: Array) -> Array:
            wide = weights.reshape(copies, self._basis.size, -1).transpose(1, 0, 2)
            return np.asarray(rows @ wide.reshape(self._basis.size, -1)).reshape(
                rows.shape[0], copies, -1
            )

        values, taken = by_action(q)[: len(steps)], self.action[part]
        return Predictions(
            values[steps, taken],
            np.einsum("ta,tac->tc", self._probs[part], values),
            np.einsum("ta,tac->tc", next_probs, by_action(next_q)[following]),
            by_action(w)[steps, taken] * self.weight[part, None],
        )


def _dense(matrix: Any) -> Any:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
