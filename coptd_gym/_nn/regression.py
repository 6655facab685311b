"""Networks that predict numbers with their spread, and categories. Importing this imports JAX."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy

from coptd_gym._core.checks import Array
from coptd_gym._nn.networks import GatedNetwork
from coptd_gym._nn.training import BURST, Job

_LOG_STD_RANGE = (-7.0, 2.0)  # A smaller std would let a few exact rows dominate the loss.
_BATCH, _RATE = 256, 1.5e-2  # These fitted the tasks of scripts/calibrate.py fastest.
_CHECKED_ROWS = 4096  # This many held-out rows are enough to rank checkpoints.
# A penalty on each input's weights drops those that do not matter, which a short log could not
# otherwise tell. It is divided by the number of rows, as a prior is.
_GROUP_LASSO = 15.0


class Examples(NamedTuple):
    """Each has a row for every example."""

    inputs: Array
    numbers: Array
    categories: Array
    known: Array | None = None  # 0 where a number is missing
    clipped: Array | None = None  # −1 or 1 where a number lies on its lower or upper bound

    def at(self, rows: Array) -> "Examples":
        return Examples(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Heads:
    """The outputs: a mean for each number, a log std for each, and logits for each category."""

    numbers: int
    categories: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return 2 * self.numbers + sum(self.categories)

    def split(self, outputs: Any, xp: Any = np) -> tuple[Any, Any, list[Any]]:
        n, (low, high) = self.numbers, _LOG_STD_RANGE
        log_std = low + (high - low) * (1 + xp.tanh(outputs[..., n : 2 * n] / 4 + 0.6)) / 2
        edges = np.cumsum([2 * n, *self.categories])
        logits = [outputs[..., a:b] for a, b in itertools.pairwise(edges)]
        return outputs[..., :n], log_std, logits

    def __call__(self, network: GatedNetwork, given: tuple[Examples, Any]) -> Any:
        """The loss: β-NLL (Seitzer et al., 2022), so that hard rows do not pass for noise."""
        batch, penalty = given
        mean, log_std, logits = self.split(network(batch.inputs), jnp)
        z = (batch.numbers - mean) * jnp.exp(-log_std)
        surprise = z**2 / 2 + log_std
        if batch.clipped is not None:  # a number on its bound stands for the whole tail
            tail = -jax.scipy.special.log_ndtr(jnp.clip(-batch.clipped * z, -30, 8))
            surprise = jnp.where(batch.clipped == 0, surprise, tail)
        if batch.known is not None:
            surprise *= batch.known
        total = (jax.lax.stop_gradient(jnp.exp(log_std)) * surprise).sum(axis=1)
        for k, each in enumerate(logits):
            total += optax.softmax_cross_entropy_with_integer_labels(each, batch.categories[:, k])
        return total.mean() + penalty * jnp.sqrt((network.first.weight**2).sum(axis=1) + 1e-8).sum()


class Size(NamedTuple):
    width: int
    depth: int
    updates: int


def regression_job(
    examples: Examples,
    heads: Heads,
    rows: list[Array],
    size: Size,
    seed: tuple[int, ...],
) -> Job:
    """`rows` are those to train on, which may repeat, and those to hold out."""
    rng = np.random.default_rng(seed)
    network = GatedNetwork(examples.inputs.shape[1], size.width, size.depth, heads.size, rng)
    held_out = examples.at(rng.permutation(rows[1])[:_CHECKED_ROWS])
    penalty = np.full(BURST, _GROUP_LASSO / len(rows[0]), np.float32)
    return Job(
        network,
        heads,
        lambda rng: (examples.at(rng.choice(rows[0], (BURST, _BATCH))), penalty),
        size.updates,
        _RATE,
        rng,
        functools.partial(_error, heads=heads, examples=held_out),
    )


@np.errstate(all="ignore")
def _error(network: GatedNetwork, heads: Heads, examples: Examples) -> float:
    mean, _, logits = heads.split(network.in_numpy()(examples.inputs))
    errors = examples.numbers - mean
    if examples.clipped is not None:
        errors = np.where(errors * examples.clipped < 0, 0, errors)
    total = np.abs(errors if examples.known is None else errors * examples.known).sum()
    for k, each in enumerate(logits):
        total -= scipy.special.log_softmax(each, 1)[
            np.arange(len(each)), examples.categories[:, k]
        ].sum()
    return float(total)
