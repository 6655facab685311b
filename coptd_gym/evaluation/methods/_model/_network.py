"""A gated residual network. JAX trains it, and NumPy runs it on batches of any size."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.methods._model._tanh import fast_tanh

Layers = list[Any]  # weights and biases in turn
_LOG_STD_RANGE = (-7.0, 2.0)


class Heads(NamedTuple):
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


def new_layers(
    inputs: int, width: int, depth: int, outputs: int, rng: np.random.Generator
) -> Layers:
    shapes = [
        (inputs, width, 1.0),
        *[(width, width, 1.0), (width, width, 0.5)] * depth,
        (width, outputs, 0.01),
    ]
    return [
        part.astype(np.float32)
        for rows, columns, gain in shapes
        for part in (rng.normal(0, gain / rows**0.5, (rows, columns)), np.zeros(columns))
    ]


def forward(layers: Layers, x: Any, tanh: Callable[[Any], Any] = fast_tanh) -> Any:
    def affine(h: Any, i: int) -> Any:
        return h @ layers[i] + layers[i + 1]

    def silu(z: Any) -> Any:
        return z * (1 + tanh(z))  # up to the scale of its argument

    h = silu(affine(x, 0) / 2)
    for i in range(2, len(layers) - 2, 4):
        h = h + silu(affine(h, i) / 2) * tanh(affine(h, i + 2))
    return affine(h, -2)


def outputs_of(layers: Layers, x: Array) -> Array:
    """`forward`, in pieces that stay in the processor's cache."""
    if len(x) <= 1024:
        return np.asarray(forward(layers, x))
    return np.concatenate([forward(layers, x[i : i + 512]) for i in range(0, len(x), 512)])


def drawn(logits: Array, rng: np.random.Generator) -> Array:
    """One category from each row."""
    return np.asarray((logits + rng.gumbel(size=logits.shape)).argmax(axis=1))
