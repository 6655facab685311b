"""The first layers of a network, for vectors, codes, text and images. Importing this
imports JAX.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._nn.inputs import Described, ImageScale, ImageTable, Scaling
from coptd_gym._nn.networks import Dense

_FILTERS = 16
_GRID = 10  # Images are read on a grid of about this many places each way.


class EncoderInputs(NamedTuple):
    """Rows of `Described`, with the frames looked up."""

    numbers: Any
    codes: Any
    images: tuple[Any, ...]  # Each has its frames, their mean and their factor.

    @classmethod
    def at(cls, described: Described, scaling: Scaling, rows: Array) -> "EncoderInputs":
        """`rows` is a vector, or a matrix with a row for each batch."""
        images = tuple(
            (
                image.frames[image.rows[rows]],
                np.broadcast_to(scale.mean, (*rows.shape[:-1], *scale.mean.shape)),
                np.full(rows.shape[:-1], scale.factor, np.float32),
            )
            for image, scale in zip(described.images, scaling.images, strict=True)
        )
        return cls(scaling(described.numbers[rows]), described.codes[rows], images)


class Convolution(eqx.Module):
    """One layer of filters and a dense layer on top. The other inputs steer the filters."""

    filters: Dense
    steering: Dense
    dense: Dense
    levels: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)

    def __init__(
        self, image: ImageTable, scale: ImageScale, width: int, rng: np.random.Generator
    ) -> None:
        _, height, across, channels = image.frames.shape
        self.levels = scale.levels
        self.stride = (
            1 if max(height, across) <= _GRID + 2 else math.ceil(max(height, across) / _GRID)
        )
        self.size = min(self.stride if self.stride > 1 else 3, height, across)
        places = math.prod((side - self.size) // self.stride + 1 for side in (height, across))
        depth = channels * image.rows.shape[1] * max(self.levels, 1)
        self.filters = Dense(self.size**2 * depth, _FILTERS, rng, 2.0)
        self.steering = Dense(width, _FILTERS, rng, 0.3)
        self.dense = Dense(places * _FILTERS, width, rng)

    def __call__(self, frames: Any, mean: Any, factor: Any, others: Any) -> Any:
        if self.levels:
            x = (frames[..., None] == np.arange(self.levels)).astype(np.float32)
        else:
            x = (frames.astype(np.float32) - mean) * factor
        x = jnp.moveaxis(x, 1, 3)
        x = self.filters(self._patches(x.reshape(*x.shape[:3], -1)))
        return self.dense(jax.nn.relu(x + self.steering(others)[:, None]).reshape(len(x), -1))

    def _patches(self, x: Any) -> Any:
        """A convolution as a product of matrices is faster on a CPU, and lets SOAP rotate it."""
        k, stride = self.size, self.stride
        down, across = ((side - k) // stride + 1 for side in x.shape[1:3])
        if stride == k:
            tiles = x[:, : down * k, : across * k].reshape(len(x), down, k, across, -1)
            return tiles.swapaxes(2, 3).reshape(len(x), down * across, -1)
        shifted = [x[:, i::stride, j::stride][:, :down, :across] for i, j in np.ndindex(k, k)]
        return jnp.concatenate(shifted, axis=-1).reshape(len(x), down * across, -1)


class Encoder(eqx.Module):
    """From any observation to one vector: the sum of what each of its parts gives."""

    numbers: Dense
    embeddings: Any
    convolutions: list[Convolution]

    def __init__(
        self, described: Described, scaling: Scaling, width: int, rng: np.random.Generator
    ) -> None:
        self.numbers = Dense(described.numbers.shape[1], width, rng)
        self.embeddings = rng.normal(0, 0.5, (max(described.n_codes, 1), width)).astype(np.float32)
        self.convolutions = [
            Convolution(image, scale, width, rng)
            for image, scale in zip(described.images, scaling.images, strict=True)
        ]

    def __call__(self, inputs: EncoderInputs) -> Any:
        x = self.numbers(inputs.numbers) + jnp.asarray(self.embeddings)[inputs.codes].sum(axis=1)
        return sum(
            (
                each(frames, mean, factor, x)
                for each, (frames, mean, factor) in zip(
                    self.convolutions, inputs.images, strict=True
                )
            ),
            x,
        )
