"""Spaces for tables whose states or actions are names. A log keeps each name's number."""

from collections.abc import Iterable, Sequence
from typing import Any

from gymnasium import spaces


class Labels(spaces.Discrete):
    """Numbers from 0 that stand for `labels`."""

    def __init__(self, labels: Sequence[str | float]) -> None:
        super().__init__(len(labels))
        self.labels = tuple(labels)
        self.numbers = {label: number for number, label in enumerate(self.labels)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.labels == other.labels

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.labels[:12]))
        return f"({shown}{', …' * (len(self.labels) > 12)})"


class Columns(spaces.Tuple):
    """One part for each named column."""

    def __init__(self, parts: dict[str, spaces.Space[Any]]) -> None:
        super().__init__(parts.values())
        self.names = tuple(parts)


class Row(tuple[Any, ...]):
    """An observation of several columns, which can be read by position or by name."""

    names: tuple[str, ...]

    def __new__(cls, values: Iterable[Any], names: tuple[str, ...] = ()) -> "Row":
        row = super().__new__(cls, values)
        row.names = names
        return row

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise KeyError(f"{key!r} is not among the observation's columns {self.names}.")
            key = self.names.index(key)
        return super().__getitem__(key)

    def keys(self) -> tuple[str, ...]:
        return self.names
