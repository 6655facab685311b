"""How the entries of observations and actions enter and leave the networks."""

import numpy as np
from gymnasium import spaces

from coptd_gym import _observations
from coptd_gym._checks import Array
from coptd_gym._observations import Space

_MAX_CATEGORIES = 512  # of an entry that its space declares discrete
_FEW_VALUES = 12  # of any other entry
_SAMPLE = 50_000
_FINE = 0.01  # of an entry's spread
_CROWDED = 0.05  # the share of rows that close to zero, above which the entry gets a second scale


class Scale:
    """To a mean of 0 and a spread of 1, and back. A constant column comes back exactly."""

    def __init__(self, rows: Array) -> None:
        rows = rows if len(rows) else np.zeros((1, *rows.shape[1:]))
        varies = np.ptp(rows, axis=0) > 0
        self.mean = np.where(varies, rows.mean(axis=0, dtype=float), rows[0])
        self.spread = np.where(varies, rows.std(axis=0, dtype=float), 0.0)
        self._inverse = np.divide(
            1, self.spread, out=np.zeros_like(self.spread), where=self.spread > 0
        )

    def to_unit(self, rows: Array) -> Array:
        return np.asarray((rows - self.mean) * self._inverse, np.float32)

    def from_unit(self, rows: Array) -> Array:
        return np.asarray(self.mean + self.spread * rows)


class Coding:
    """Entries with few values are categories, the other ones that vary are numbers."""

    def __init__(self, rows: Array, space: Space | None) -> None:
        declared = np.zeros(rows.shape[1], bool)
        if space is not None and not isinstance(space, spaces.Box):
            is_discrete = _observations.flat_bounds(space)[2]
            declared[: len(is_discrete)] = is_discrete
        sample = rows[:: 1 + len(rows) // _SAMPLE]
        self.values: dict[int, Array] = {}
        for entry, column in enumerate(rows.T):
            most = _MAX_CATEGORIES if declared[entry] else _FEW_VALUES
            if (
                len(np.unique(sample[:, entry])) <= most
                and 1 < len(seen := np.unique(column)) <= most
            ):
                self.values[entry] = seen
        varies = np.flatnonzero(np.ptp(rows.astype(float), axis=0) > 0)
        self.numbers = np.setdiff1d(varies, list(self.values))
        self.sizes = tuple(map(len, self.values.values()))
        self.scale = Scale(sample[:, self.numbers])
        self.is_whole = ~(sample[:, self.numbers] % 1).any(axis=0)
        # Where things come to rest, whether a speed is 0.01 or 0.0001 matters.
        near_zero = np.abs(sample[:, self.numbers]) < _FINE * self.scale.spread
        crowded = near_zero.mean(axis=0) > _CROWDED
        self._crowded, self._unit = self.numbers[crowded], _FINE * self.scale.spread[crowded]

    def categories(self, rows: Array) -> Array:
        found = [np.searchsorted(values, rows[:, entry]) for entry, values in self.values.items()]
        found_rows = np.array(found, np.int32).reshape(len(found), len(rows)).T
        return np.minimum(found_rows, np.array(self.sizes, np.int32) - 1)

    def inputs(self, rows: Array) -> Array:
        parts = [self.scale.to_unit(rows[:, self.numbers])]
        if len(self._crowded):
            parts.append(np.arcsinh(rows[:, self._crowded] / self._unit) / 3)
        parts += [rows[:, [entry]] == values for entry, values in self.values.items()]
        return np.concatenate(parts, axis=1, dtype=np.float32)


def touched_bounds(rows: Array) -> tuple[Array, Array]:
    """Each column's extremes where several rows sit on them, as at a wall; else infinite."""
    low, high = (
        np.where((rows == extreme).sum(axis=0) > 2, extreme, unbounded)
        for extreme, unbounded in ((rows.min(axis=0), -np.inf), (rows.max(axis=0), np.inf))
    )
    return low, high
