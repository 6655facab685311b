"""Any table that `read_log` takes, as a sheet."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from coptd_gym import _storage
from coptd_gym.logs._names import FORMATS
from coptd_gym.logs._tables import _delimited, _nested
from coptd_gym.logs._tables._sheet import MAX_NESTING, Sheet, frame_of


def open_table(source: Any, reward: Any) -> Sheet:
    """`reward` is that column's name, if given. Its cells show whether a row holds many steps."""
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source), reward)
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        frame = source.lazy().collect()
    elif hasattr(source, "reset_index"):  # pandas, whose index may hold the episode and the step
        is_named = all(name is not None and name not in source for name in source.index.names)
        frame = frame_of(dict((source.reset_index() if is_named else source).items()))
    elif isinstance(source, Mapping):
        frame = frame_of(source)
    else:
        raise ValueError(
            f"source must be a file, a data frame or a dict of arrays, got {source!r:.80}."
        )
    return _nested.unbatched(Sheet.of(frame), reward)


def _open_file(path: Path, reward: Any) -> Sheet:
    _storage.check_unpacked_size(path, path.stat().st_size)
    match FORMATS.get(path.suffix.lower()):
        case "delimited":
            return _delimited.read_delimited(path)
        case "excel":
            return _delimited.read_excel(path)
        case "parquet":
            return _nested.unbatched(_read_parquet(path), reward)
        case "json":
            return _nested.read_json(path, reward)
        case "npz":
            return _nested.read_npz(path)
        case "hdf5":
            return _nested.read_hdf5(path)
    raise ValueError(
        f"Cannot tell the format of {path}. Its name must end in one of {', '.join(FORMATS)}."
    )


def _read_parquet(path: Path) -> Sheet:
    try:
        table = pl.scan_parquet(path.absolute(), glob=False)
        width = sum(_numbers_in(path, kind) for kind in table.collect_schema().values())
        _storage.check_unpacked_size(path, 8 * width * table.select(pl.len()).collect().item())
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
