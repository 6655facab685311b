"""A log's columns while their episode ends are being mended."""

import functools
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import jumps
from coptd_gym.logs.runs import Runs, stream_order

NO_LIMIT = "no_limit_shown"  # The kind of a note which says that a log's cuts are no time limit.


class Draft:
    """The caller's arrays are never written to: the first change to a column copies it.

    Attributes:
        rows: Where each step stood in the log as it was given.
        unknown: The steps whose `next_obs` is only a stand-in.
        is_shifted: Whether the reader made `next_obs`, from the next row's `obs`.
        may_find_limit: Whether cut episodes may be taken to show a time limit.
        is_explicit: Whether the user gave `terminated` as such, and not as a `done` flag.
    """

    obs: Array
    action: Array
    reward: Array
    next_obs: Array
    terminated: Array
    truncated: Array
    first: Array
    stream: Array

    def __init__(
        self,
        columns: dict[str, Array],
        time_limit: int | None,
        unknown: Array | None,
        is_shifted: bool,
        is_explicit: bool,
    ) -> None:
        count = len(columns["reward"])
        self.rows = np.arange(count)
        self.unknown = np.zeros(count, bool) if unknown is None else unknown
        self.names, self.time_limit, self.is_shifted = list(columns), time_limit, is_shifted
        self.may_find_limit = True
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.is_changed, self.is_explicit = False, is_explicit
        self._own = {"next_obs"} if is_shifted else set()
        vars(self).update(columns)
        if (order := stream_order(self.stream)) is not None:
            self.keep(order)
            self.is_changed = False

    @functools.cached_property
    def runs(self) -> Runs:
        return Runs(self)

    @functools.cached_property
    def jumps(self) -> Array:
        """Whether each step's `next_obs` is not the next row's `obs`."""
        return np.append(jumps(self.obs, self.next_obs), True)

    def set(self, name: str, rows: Array, value: Any) -> None:
        column = getattr(self, name) if name in self._own else getattr(self, name).copy()
        column[rows] = value
        self._replace({name: column})

    def keep(self, rows: Array) -> None:
        self._replace(
            {name: getattr(self, name)[rows] for name in (*self.names, "rows", "unknown")}
        )

    def drop(self, rows: Array) -> None:
        self.keep(np.delete(np.arange(len(self.rows)), rows))

    def tell(self, note: str, is_certain: bool = True) -> None:
        self.notes.append(note)
        if not is_certain:
            self.warnings.append(note)

    def columns(self) -> dict[str, Array]:
        """In the order in which the rows were given."""
        order = stream_order(self.rows)
        return {
            name: getattr(self, name)[slice(None) if order is None else order]
            for name in self.names
        }

    def _replace(self, columns: dict[str, Array]) -> None:
        vars(self).update(columns, is_changed=True)
        self._own.update(columns)
        vars(self).pop("runs", None)
        if "next_obs" in columns:
            vars(self).pop("jumps", None)
