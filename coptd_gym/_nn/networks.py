"""The layers that our networks are made of. Importing this imports JAX."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._nn.tanh import fast_tanh


class Dense(eqx.Module):
    """An affine layer for whole batches. It runs on NumPy arrays too, if its weights are such."""

    weight: Any  # inputs × outputs
    bias: Any

    def __init__(
        self, inputs: int, outputs: int, rng: np.random.Generator, gain: float = 1.0
    ) -> None:
        self.weight = rng.normal(0, gain / max(inputs, 1) ** 0.5, (inputs, outputs)).astype(
            np.float32
        )
        self.bias = np.zeros(outputs, np.float32)

    def __call__(self, x: Any) -> Any:
        return x @ self.weight + self.bias


class GatedNetwork(eqx.Module):
    """A residual network with gated blocks. JAX trains it, and NumPy runs it on any batch size."""

    first: Dense
    blocks: list[tuple[Dense, Dense]]
    last: Dense

    def __init__(
        self, inputs: int, width: int, depth: int, outputs: int, rng: np.random.Generator
    ) -> None:
        self.first = Dense(inputs, width, rng)
        self.blocks = [
            (Dense(width, width, rng), Dense(width, width, rng, 0.5)) for _ in range(depth)
        ]
        self.last = Dense(width, outputs, rng, 0.01)

    def __call__(self, x: Any, tanh: Callable[[Any], Any] = jnp.tanh) -> Any:
        def silu(z: Any) -> Any:
            half = z / 2
            return half * (1 + tanh(half))

        h = silu(self.first(x))
        for value, gate in self.blocks:
            h = h + silu(value(h)) * tanh(gate(h))
        return self.last(h)

    def outputs(self, x: Array) -> Array:
        """The outputs by NumPy, in pieces that stay in the processor's cache."""
        if len(x) <= 1024:
            return np.asarray(self(x, fast_tanh))
        return np.concatenate([self(x[i : i + 512], fast_tanh) for i in range(0, len(x), 512)])


def normalized_layer(x: Any) -> Any:
    """Layer normalisation without weights of its own. It keeps bootstrapped values stable."""
    centred = x - x.mean(axis=-1, keepdims=True)
    return centred / jnp.sqrt((centred**2).mean(axis=-1, keepdims=True) + 1e-5)
