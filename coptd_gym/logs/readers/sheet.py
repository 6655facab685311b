"""A table as it was found, before any column has a meaning."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from coptd_gym._core.checks import Array

MAX_NESTING = 8
MAX_COLUMNS = 16_384
SAMPLE_ROWS = 10_000


@dataclasses.dataclass
class Sheet:
    """`rows` has each row's number as its owner would count it, for messages."""

    frame: pl.DataFrame
    rows: Array
    notes: list[str] = dataclasses.field(default_factory=list)
    decimal_comma: bool = False

    @classmethod
    def of(cls, frame: pl.DataFrame, first_row: int = 0) -> "Sheet":
        if frame.width > MAX_COLUMNS:
            raise ValueError(
                f"The table has {frame.width:,} columns, and may have {MAX_COLUMNS:,}."
            )
        return cls(frame, np.arange(first_row, first_row + frame.height))

    def take(self, rows: Array) -> None:
        self.frame, self.rows = self.frame[rows], self.rows[rows]

    def distinct(self, name: str) -> tuple["Sheet", Array]:
        """Each different cell of a text column at its first row, and every row's place among them.

        Text is slow to interpret, and mostly repeats.
        """
        column = self.frame[name]
        if (sample := column.head(SAMPLE_ROWS)).n_unique() > 0.9 * len(sample):
            return self, np.arange(len(column))
        if column.dtype != pl.Enum:
            text = column.cast(pl.String)
            column = text.cast(pl.Enum(text.unique().drop_nulls()))
            self.frame = self.frame.with_columns(column)  # so that it is hashed only once
        codes = column.to_physical().cast(pl.Int64).fill_null(-1)
        firsts, numbers = codes.arg_unique().to_numpy(), codes.to_numpy()
        places = np.empty(numbers.max(initial=0) + 2, np.int64)  # the last is for empty cells
        places[numbers[firsts]] = np.arange(len(firsts))
        cells = column[firsts].cast(pl.String).to_frame()
        return dataclasses.replace(self, frame=cells, rows=self.rows[firsts]), places[numbers]

    def fault(self, column: str, row: Any, problem: str) -> ValueError:
        return ValueError(f"Column {column!r}, row {self.rows[int(row)]}: {problem}")


def series_of(name: str, values: Any) -> pl.Series:
    """From an array, a list or a pandas column."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    if hasattr(values, "isna"):  # pandas, which needs PyArrow to hand over anything but numbers
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype != object
        values = (
            values.to_numpy()
            if is_plain
            else values.astype(object).where(values.notna(), None).tolist()
        )
    elif not isinstance(values, list | tuple | range):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.dtype != object:
        if values.ndim > MAX_NESTING:
            raise ValueError(
                f"Column {name!r} has {values.ndim} dimensions, and may have {MAX_NESTING}."
            )
        kinds: dict[str, Any] = {"S": str, "M": "datetime64[us]"}
        if values.dtype.kind == "f":
            kinds["f"] = np.promote_types(values.dtype, "f4")
        native = kinds.get(values.dtype.kind, values.dtype.newbyteorder("="))
        return pl.Series(name, values.astype(native, copy=False))
    cells = list(values)
    if any(isinstance(cell, np.ndarray | np.generic | list | tuple) for cell in cells[:100]):
        try:
            array = np.array(cells)
        except ValueError:  # of different lengths, or with gaps
            array = np.array(None)
        if array.dtype.kind in "biuf":
            return series_of(name, array)
        cells = [
            cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell for cell in cells
        ]
        cells = [None if cell != cell else cell for cell in cells]
    try:
        return pl.Series(name, cells, strict=False)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise ValueError(f"Column {name!r} mixes kinds of value. Give it one kind.") from error


def frame_of(columns: Mapping[Any, Any]) -> pl.DataFrame:
    """From a dict of columns. A dict inside it gives a column for each of its keys."""
    found = []
    for name, values in columns.items():
        if isinstance(values, Mapping):
            found.append(frame_of(values).to_struct(str(name)))
        # A lone value is no column.
        elif not np.isscalar(values) and getattr(values, "ndim", 1) > 0:
            found.append(series_of(str(name), values))
    lengths = {each.name: len(each) for each in found}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
        raise ValueError(f"The columns have different lengths ({listed}). Give one entry per step.")
    return pl.DataFrame(found)
