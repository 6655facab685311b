"""Any table that `read_log` takes, as a sheet."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from coptd_gym._core import storage
from coptd_gym.logs.readers.arrays import read_hdf5, read_npz
from coptd_gym.logs.readers.delimited import read_delimited
from coptd_gym.logs.readers.excel import read_excel
from coptd_gym.logs.readers.json_records import read_json, unbatched
from coptd_gym.logs.readers.names import FORMATS
from coptd_gym.logs.readers.parquet import read_parquet
from coptd_gym.logs.readers.sheet import Sheet, frame_of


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
    return unbatched(Sheet.of(frame), reward)


def _open_file(path: Path, reward: Any) -> Sheet:
    storage.check_unpacked_size(path, path.stat().st_size)
    match FORMATS.get(path.suffix.lower()):
        case "delimited":
            return read_delimited(path)
        case "excel":
            return read_excel(path)
        case "parquet":
            return unbatched(read_parquet(path), reward)
        case "json":
            return read_json(path, reward)
        case "npz":
            return read_npz(path)
        case "hdf5":
            return read_hdf5(path)
    raise ValueError(
        f"Cannot tell the format of {path}. Its name must end in one of {', '.join(FORMATS)}."
    )
