"""Parquet files."""

from pathlib import Path
from typing import Any

import polars as pl

from coptd_gym._core import storage
from coptd_gym.logs.readers.sheet import MAX_NESTING, Sheet


def read_parquet(path: Path) -> Sheet:
    try:
        table = pl.scan_parquet(path.absolute(), glob=False)
        width = sum(_numbers_in(path, kind) for kind in table.collect_schema().values())
        storage.check_unpacked_size(path, 8 * width * table.select(pl.len()).collect().item())
        return Sheet.of(table.collect())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise ValueError(f"{path} is not a Parquet file, or is damaged: {error}") from error


def _numbers_in(path: Path, kind: Any, depth: int = 0) -> int:
    if depth > MAX_NESTING:
        raise ValueError(f"{path} has cells nested over {MAX_NESTING} deep. Flatten them.")
    if isinstance(kind, pl.Struct):
        return sum(_numbers_in(path, each.dtype, depth + 1) for each in kind.fields)
    if isinstance(kind, pl.List | pl.Array):
        return int(getattr(kind, "size", 1)) * _numbers_in(path, kind.inner, depth + 1)
    return 1
