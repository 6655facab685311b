"""The layers that our networks are made of. Importing this imports JAX."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._nn.tanh import add_gated


class Dense(eqx.Module):
    """An affine layer for whole batches."""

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

    def __call__(self, x: Any) -> Any:
        def silu(z: Any) -> Any:
            half = z / 2
            return half * (1 + jnp.tanh(half))

        h = silu(self.first(x))
        for value, gate in self.blocks:
            h = h + silu(value(h)) * jnp.tanh(gate(h))
        return self.last(h)

    def in_numpy(self) -> Callable[[Array], Array]:
        """The same function on plain arrays, since a simulation calls it thousands of times."""
        layers = self.first, *(each for block in self.blocks for each in block), self.last
        first, *hidden, last = [(np.asarray(each.weight), np.asarray(each.bias)) for each in layers]

        def affine(x: Array, layer: tuple[Array, Array]) -> Array:
            z = x @ layer[0]
            z += layer[1]
            return z

        def outputs(x: Array) -> Array:
            if len(x) > 1024:  # Smaller pieces stay in the processor's cache.
                return np.concatenate([outputs(x[i : i + 512]) for i in range(0, len(x), 512)])
            z = affine(x.astype(np.float32, copy=False), first)
            h = np.zeros_like(z)
            add_gated(h, z, np.full_like(z, np.inf))
            for value, gate in zip(hidden[::2], hidden[1::2], strict=True):
                add_gated(h, affine(h, value), affine(h, gate))
            return affine(h, last)

        return outputs


def normalized_layer(x: Any) -> Any:
    """Layer normalisation without weights of its own. It keeps bootstrapped values stable."""
    centred = x - x.mean(axis=-1, keepdims=True)
    return centred / jnp.sqrt((centred**2).mean(axis=-1, keepdims=True) + 1e-5)
