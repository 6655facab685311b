"""Observations of any space in the form that `Encoder` takes: numbers, codes and small images."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from coptd_gym._core import checks
from coptd_gym._core.batching import Batcher, copied
from coptd_gym._core.checks import Array
from coptd_gym._core.frames import Frames, Part, distinct
from coptd_gym._core.observations import Space, flat_bounds, restore_all
from coptd_gym._core.tensors import Plain

_LONGEST_SIDE = 48  # Larger images are averaged down, which keeps positions to below a pixel.
_MOST_LEVELS = 16  # An image of whole numbers below this holds codes, as MiniGrid's does.
_MOST_CODES = 4096
_SAMPLE = 4000
_FURTHEST = 8.0  # An input is clipped at this many standard deviations.
_NUMBERS_AT_ONCE = 2**22


class ImageTable(NamedTuple):
    """One image of each observation, as rows of a table of distinct frames."""

    frames: Array  # frames × height × width × channels
    rows: Array  # observations × frames in each


class Described(NamedTuple):
    """What a network is given for each observation, before any scaling."""

    numbers: Array
    codes: Array  # Each is a row of one table of embeddings, which has `n_codes` rows.
    n_codes: int
    images: tuple[ImageTable, ...]

    def with_earlier(self, earlier: list[Array], more: list[Array]) -> "Described":
        """Each row joined by those at the indices in `earlier`, and by `more` numbers."""
        every: list[Any] = [slice(None), *earlier]
        return Described(
            np.hstack([*(self.numbers[rows] for rows in every), *more], dtype=np.float32),
            np.hstack([self.codes[rows] + lag * self.n_codes for lag, rows in enumerate(every)]),
            self.n_codes * len(every),
            tuple(
                image._replace(rows=np.hstack([image.rows[rows] for rows in every]))
                for image in self.images
            ),
        )


def describe(
    observations: Any, space: Space | None, encoder: Callable[[Any], Any] | None
) -> Described:
    """Images stay images, discrete entries become codes, and text becomes its word counts."""
    count = len(observations)
    if encoder is not None:
        numbers = _encoded(observations, space, encoder)
        return Described(numbers, np.zeros((count, 0), np.int32), 0, ())
    if not isinstance(observations, Frames):
        return _plain(observations.reshape(count, -1), space, ())
    images, others = [], [np.zeros((count, 0), np.uint8)]
    for part, cells in observations.by_part():
        if part.is_image:
            images.append(_image(part, cells))
        else:
            others.append(part.array(cells).reshape(count, -1))
    is_number = [np.full(math.prod(part.shape), not part.is_image) for part in observations.parts]
    return _plain(np.hstack(others), space, tuple(images), np.concatenate(is_number))


def _plain(
    rows: Array, space: Space | None, images: tuple[ImageTable, ...], entries: Any = slice(None)
) -> Described:
    """`rows` holds these `entries` of the flattened space."""
    low = sizes = np.zeros(rows.shape[1])
    if space is not None and len(kinds := _code_sizes(space)) >= rows.shape[1]:
        low, sizes = flat_bounds(space)[0][entries], kinds[entries]
    is_code = sizes > 0
    sizes = sizes[is_code].astype(int)
    codes = np.clip(rows[:, is_code] - low[is_code], 0, sizes - 1) + np.cumsum(sizes) - sizes
    return Described(rows[:, ~is_code], codes.astype(np.int32), int(sizes.sum()), images)


def _code_sizes(space: Space) -> Array:
    """For each entry, how many values it has if it is discrete and has few, and otherwise 0."""
    if isinstance(space, spaces.Dict):
        return np.concatenate([_code_sizes(space[key]) for key in sorted(space.spaces)])
    if isinstance(space, spaces.Tuple):
        return np.concatenate(list(map(_code_sizes, space.spaces)))
    low, high, _ = flat_bounds(space)
    is_code = isinstance(space, spaces.Discrete | spaces.MultiDiscrete) & (high - low < _MOST_CODES)
    return np.where(is_code, high - low + 1, 0)


def _image(part: Part, cells: Array) -> ImageTable:
    found, rows = distinct(cells.ravel().tolist())
    table = np.empty((len(found), 1), object)
    table[:, 0] = found
    piece = Part(part.piece_shape, part.dtype)
    at_once = max(1, _NUMBERS_AT_ONCE // math.prod(piece.shape))
    frames = [
        _shrunk(_channels_last(piece.array(table[start : start + at_once])))
        for start in range(0, len(table), at_once)
    ]
    return ImageTable(np.concatenate(frames), rows.reshape(cells.shape))


def _channels_last(frames: Array) -> Array:
    """The sides of an image are two neighbouring axes: equal ones if possible, else the longest."""
    sides = frames.shape[1:]
    first = max(
        range(len(sides) - 1),
        key=lambda i: (sides[i] == sides[i + 1] >= 5, min(sides[i : i + 2]), -i),
    )
    moved = np.moveaxis(frames, (first + 1, first + 2), (1, 2))
    return moved.reshape(*moved.shape[:3], -1)


def _shrunk(frames: Array) -> Array:
    down, across = (math.ceil(side / _LONGEST_SIDE) for side in frames.shape[1:3])
    if down == across == 1:
        return frames.astype(np.float32) if frames.dtype.itemsize > 4 else frames
    height, width = frames.shape[1] // down * down, frames.shape[2] // across * across
    total = np.zeros((), np.float32)
    for y, x in np.ndindex(down, across):
        total = total + frames[:, y:height:down, x:width:across]
    mean = total / (down * across)
    is_bright = frames.dtype == np.uint8
    return mean.round().astype(np.uint8) if is_bright else mean.astype(np.float32)


def _encoded(observations: Any, space: Space | None, encoder: Callable[[Any], Any]) -> Array:
    function, found = Plain(encoder), []
    batcher = Batcher(function)
    at_once = max(64, _NUMBERS_AT_ONCE // observations[0].size)
    for start in range(0, len(observations), at_once):
        batch = restore_all(space, observations[start : start + at_once])
        if (vectors := batcher.whole(batch)) is None:
            vectors = checks.floats(
                "The encoder's output", [copied(function(obs)) for obs in batch]
            )
        found.append(vectors.reshape(len(batch), -1).astype(np.float32))
        if not np.isfinite(found[-1]).all():
            raise ValueError("The encoder returned NaN or infinity. It must give finite numbers.")
    return np.concatenate(found)


class ImageScale(NamedTuple):
    """Codes have `levels`. Pixels have none, and are centred on the `mean` frame."""

    levels: int
    mean: Array
    factor: float


class Scaling:
    """What brings inputs to a common scale. It is fixed once, so that training can go on later."""

    def __init__(self, described: Described) -> None:
        sample = described.numbers[:: 1 + len(described.numbers) // (5 * _SAMPLE)].astype(float)
        spread = sample.std(axis=0)
        # Flags and counts are left on their own scale, or a rare one would drown the rest.
        is_small = (sample == sample.round()).all(axis=0) & (np.abs(sample).max(axis=0) <= 3)
        self._mean, self._spread = (
            sample.mean(axis=0),
            np.where(is_small | (spread == 0), 1, spread),
        )
        self.images = tuple(map(_image_scale, described.images))

    def __call__(self, numbers: Array) -> Array:
        scaled = (numbers - self._mean.astype(np.float32)) / self._spread.astype(np.float32)
        return np.asarray(scaled.clip(-_FURTHEST, _FURTHEST), np.float32)


def _image_scale(image: ImageTable) -> ImageScale:
    sample = image.frames[:: 1 + len(image.frames) // _SAMPLE].astype(np.float32)
    mean = sample.mean(axis=0)
    if sample.min() >= 0 and 1 < sample.max() < _MOST_LEVELS and not (sample % 1).any():
        return ImageScale(int(sample.max()) + 1, 0 * mean, 1.0)
    return ImageScale(0, mean, 2 / (float(np.abs(sample - mean).max()) or 1.0))
