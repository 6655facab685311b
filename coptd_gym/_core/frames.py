"""Images and text for many steps, with each distinct frame stored once in its own dtype."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.text import WORD_SLOTS, word_counts

_LEAST_PIXELS = 128
_LEAST_PLANE = 1024  # A smaller plane is not worth storing apart from the rest of its image.
_MOST_PLANES = 16


class Part(NamedTuple):
    """One array or text within an observation. Stacked frames are split along `axis`."""

    shape: tuple[int, ...]
    dtype: str  # It is "text" for a string.
    axis: int | None = None

    @classmethod
    def of(cls, leaf: Any) -> "Part":
        if isinstance(leaf, str):
            return cls((WORD_SLOTS,), "text")
        shape, dtype = np.shape(leaf), np.asarray(leaf).dtype
        axes = [
            axis
            for axis in (0, -1)
            if len(shape) > 2
            and shape[axis] <= _MOST_PLANES
            and (len(shape) > 3 or math.prod(shape) >= _LEAST_PLANE * shape[axis])
        ]
        return cls(shape, dtype.str, axes[0] if axes else None)

    @property
    def pieces(self) -> int:
        return 1 if self.axis is None else self.shape[self.axis]

    @property
    def piece_shape(self) -> tuple[int, ...]:
        return self.shape if self.axis is None else self.shape[:-1] if self.axis else self.shape[1:]

    @property
    def is_image(self) -> bool:
        sides = sorted(self.shape)[-2:]
        return len(sides) == 2 and sides[0] >= 5 and math.prod(self.shape) >= _LEAST_PIXELS

    def cells(self, leaf: Any) -> list[bytes]:
        if self.dtype == "text":
            if isinstance(leaf, str):
                return [leaf.encode(errors="surrogatepass")]
        elif (array := np.asarray(leaf)).shape == self.shape and array.dtype.kind in "biuf":
            if array.dtype.kind == "f":
                checks.finite("obs", array)
            if array.dtype != self.dtype:
                array = self._converted(array)
            pieces = [array] if self.axis is None else np.moveaxis(array, self.axis, 0)
            return [each.tobytes() for each in pieces]
        raise ValueError(
            f"The observations differ in shape or kind: a part that had the shape {self.shape} now "
            f"has {np.shape(leaf)}. Give each the same, for example with ResizeObservation."
        )

    def _converted(self, array: Array) -> Array:
        converted = array.astype(self.dtype)
        if not np.allclose(converted, array):
            raise ValueError(
                f"An observation holds {array.dtype} numbers, and the first held "
                f"{converted.dtype}. Give each the same dtype."
            )
        return converted

    def array(self, cells: Array) -> Array:
        """From a row of cells for each observation. Text becomes its word counts."""
        if self.dtype == "text":
            return np.array([word_counts(_text(each)) for each in cells[:, 0]]).reshape(
                -1, WORD_SLOTS
            )
        numbers = np.frombuffer(bytearray().join(cells.ravel().tolist()), self.dtype)
        if self.axis == -1:
            return np.moveaxis(numbers.reshape(len(cells), self.pieces, *self.piece_shape), 1, -1)
        return numbers.reshape(len(cells), *self.shape)


def _text(cell: bytes) -> str:
    return cell.decode(errors="surrogatepass")


def leaves(obs: Any) -> list[Any]:
    """The arrays and texts in an observation, with those of a dict in the order of its keys."""
    if isinstance(obs, Mapping):
        return [leaf for key in sorted(obs) for leaf in leaves(obs[key])]
    return [leaf for part in obs for leaf in leaves(part)] if isinstance(obs, tuple) else [obs]


def is_rich(obs: Any) -> bool:
    """Whether an observation holds an image or text."""
    return any(
        isinstance(leaf, str) or (isinstance(leaf, np.ndarray) and Part.of(leaf).is_image)
        for leaf in leaves(obs)
    )


def _layout(obs: Any) -> Any:
    """The nesting of an observation, in a form that JSON can hold."""
    if isinstance(obs, Mapping):
        return {"dict": [[key, _layout(part)] for key, part in obs.items()]}
    return {"tuple": list(map(_layout, obs))} if isinstance(obs, tuple) else None


def _nested(layout: Any, found: Iterator[Any]) -> Any:
    if layout is None:
        return next(found)
    if "tuple" in layout:
        return tuple(_nested(part, found) for part in layout["tuple"])
    parts = {key: _nested(part, found) for key, part in sorted(layout["dict"])}
    return {key: parts[key] for key, _ in layout["dict"]}


class Frames(np.lib.mixins.NDArrayOperatorsMixin):
    """A column of observations that reads as a NumPy array with a row for each.

    Selecting rows copies no pixels. Anything else, such as `np.asarray`, builds the whole array.

    Attributes:
        cells: For each observation, the bytes of its frames. Equal frames are one object.
        parts: What the cells hold.
        layout: How the parts are nested in dicts and tuples.
    """

    def __init__(self, cells: Array, parts: Sequence[Part], layout: Any) -> None:
        self.cells, self.parts, self.layout = cells, tuple(parts), layout

    @classmethod
    def of(
        cls, observations: Any, pool: dict[bytes, bytes], like: "Frames | None" = None
    ) -> "Frames":
        """Frames that are in `pool` are shared, and new ones join it."""
        if isinstance(observations, Frames):
            return observations
        first = next(iter(observations))
        parts = like.parts if like is not None else [Part.of(leaf) for leaf in leaves(first)]
        cells = np.empty((len(observations), sum(part.pieces for part in parts)), object)
        for row, obs in enumerate(observations):
            if len(found := leaves(obs)) != len(parts):
                raise ValueError("The observations differ in their parts. Give each the same.")
            cells[row] = [
                pool.setdefault(cell, cell)
                for part, leaf in zip(parts, found, strict=True)
                for cell in part.cells(leaf)
            ]
        return cls(cells, parts, _layout(first))

    def by_part(self) -> Iterator[tuple[Part, Array]]:
        edges = np.cumsum([0, *(part.pieces for part in self.parts)])
        for part, (start, stop) in zip(self.parts, itertools.pairwise(edges), strict=True):
            yield part, self.cells[:, start:stop]

    def restored(self) -> Any:
        """The observations as their environment gave them: one array, or a list."""
        if self.layout is None and self.parts[0].dtype != "text":
            return np.asarray(self)
        columns = [
            map(_text, cells[:, 0])
            if part.dtype == "text"
            else (part.array(cells) if part.shape else part.array(cells).tolist())
            for part, cells in self.by_part()
        ]
        return [_nested(self.layout, iter(found)) for found in zip(*columns, strict=True)]

    def codes(self) -> Array:
        """A number from 0 for each distinct observation."""
        return distinct(list(map(tuple, self.cells.tolist())))[1]

    @property
    def shape(self) -> tuple[int, ...]:
        if self.layout is None:
            return len(self), *self.parts[0].shape
        return len(self), sum(math.prod(part.shape) for part in self.parts)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.asarray(self[:1]).dtype

    @property
    def nbytes(self) -> int:
        """The memory that the distinct frames take."""
        return sum(map(len, set(self.cells.ravel().tolist())))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return np.asarray(self[[index]])[0]
        if isinstance(index, tuple) or index is None or index is Ellipsis:
            return np.asarray(self)[index]
        return Frames(self.cells[index], self.parts, self.layout)

    def __iter__(self) -> Iterator[Array]:
        return (self[row] for row in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        checks.fits_in_memory("These observations as one array", self.size, "Take fewer rows.")
        arrays = [part.array(cells) for part, cells in self.by_part()]
        if self.layout is not None:
            arrays = [
                np.hstack([each.reshape(len(self), math.prod(each.shape[1:])) for each in arrays])
            ]
        return np.ascontiguousarray(arrays[0], dtype)

    def __array_function__(
        self, function: Callable[..., Any], _: Any, args: Any, options: Any
    ) -> Any:
        is_joined = function is np.concatenate and len(args) == 1 and not options
        if is_joined and all(getattr(each, "parts", None) == self.parts for each in args[0]):
            return Frames(np.concatenate([each.cells for each in args[0]]), self.parts, self.layout)
        return function(*map(_as_arrays, args), **options)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(_as_arrays, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"Frames(shape={self.shape})"


def _as_arrays(argument: Any) -> Any:
    if isinstance(argument, list | tuple):
        return type(argument)(map(_as_arrays, argument))
    return np.asarray(argument) if isinstance(argument, Frames) else argument


def distinct(items: list[Any]) -> tuple[list[Any], Array]:
    """The different items in the order of their first appearance, and each item's number."""
    numbers: dict[Any, int] = {}
    found = np.array([numbers.setdefault(each, len(numbers)) for each in items], np.int64)
    return list(numbers), found


def frames_to_arrays(frames: Frames) -> tuple[dict[str, Any], dict[str, Array]]:
    """A description and arrays, for a file that holds each distinct frame once."""
    cells, numbers = distinct(frames.cells.ravel().tolist())
    arrays = {
        "frame_bytes": np.frombuffer(b"".join(cells), np.uint8),
        "frame_ends": np.cumsum(list(map(len, cells))),
        "frame_numbers": numbers.reshape(frames.cells.shape),
    }
    return {"parts": frames.parts, "layout": frames.layout}, arrays


def frames_from_arrays(description: dict[str, Any], arrays: dict[str, Array]) -> Frames:
    """It takes the entries of `frames_to_arrays` out of `arrays`."""
    data, ends = arrays.pop("frame_bytes"), arrays.pop("frame_ends").tolist()
    cells = np.empty(len(ends), object)
    cells[:] = [data[start:stop].tobytes() for start, stop in itertools.pairwise([0, *ends])]
    parts = [Part(tuple(shape), dtype, axis) for shape, dtype, axis in description["parts"]]
    return Frames(cells[arrays.pop("frame_numbers")], parts, description["layout"])
