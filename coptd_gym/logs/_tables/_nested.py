"""Formats that may hold a batch or an episode in each record: JSON, HDF5 and NumPy archives."""

import io
import json
import math
import re
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coptd_gym import _checks, _storage
from coptd_gym._checks import Array
from coptd_gym.logs._names import usual_role
from coptd_gym.logs._tables._delimited import as_utf8
from coptd_gym.logs._tables._sheet import MAX_NESTING, Sheet, frame_of


def read_json(path: Path, reward: Any) -> Sheet:
    """JSON lines, a list of records, or one object of columns."""
    notes: list[str] = []
    data = as_utf8(path, notes).strip()
    _check_nesting(path, data)
    try:
        read: Any = pl.read_json if data.startswith(b"[") else pl.read_ndjson
        frame = read(io.BytesIO(data), infer_schema_length=None)
    except (pl.exceptions.PolarsError, RuntimeError, ValueError):
        frame = _leniently(path, data)
    sheet = unbatched(Sheet.of(frame, 1), reward)
    sheet.notes += notes
    return sheet


def _check_nesting(path: Path, data: bytes) -> None:
    """Parsers recurse, so depth is measured before one runs."""
    brackets = re.sub(rb'"(?:[^"\\]|\\.)*+"', b"", data).translate(
        None, bytes(set(range(256)) - set(b"[]{}"))
    )
    depth = np.cumsum(np.where(np.isin(np.frombuffer(brackets, np.uint8), list(b"[{")), 1, -1))
    if depth.max(initial=0) > 2 * MAX_NESTING:
        raise ValueError(
            f"{path} is nested {depth.max():,} deep, and may be {2 * MAX_NESTING}. Flatten it."
        )


def _leniently(path: Path, data: bytes) -> pl.DataFrame:
    """Python writes NaN, which is no JSON, and a record may run over several lines."""
    text, records, at = data.decode(), [], 0
    decoder, blank = json.JSONDecoder(parse_constant=lambda _: None), re.compile(r"\s*")
    while at < len(text):
        try:
            found, end = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{path}, line {error.lineno}, is not valid JSON: {error.msg}."
            ) from None
        records += found if isinstance(found, list) else [found]
        at = blank.match(text, end).end()  # type: ignore[union-attr]
    if not records or not all(isinstance(each, dict) for each in records):
        raise ValueError(f"{path} must hold objects with a key for each column.")
    names = dict.fromkeys(name for each in records for name in each)
    return frame_of({name: [each.get(name) for each in records] for name in names})


def unbatched(sheet: Sheet, reward: Any) -> Sheet:
    """Where each row holds a list of rewards, a row for each of them."""
    frame = sheet.frame
    name = next(
        (
            each
            for each in frame.columns
            if each == reward or (reward is None and usual_role(each) == "reward")
        ),
        None,
    )
    if name is None or not isinstance(frame[name].dtype, pl.List | pl.Array):
        return sheet
    frame = frame.with_columns(
        each.arr.to_list() for each in frame if isinstance(each.dtype, pl.Array)
    )
    steps = frame[name].list.len().fill_null(0)
    if (steps <= 1).all():
        return sheet
    lists: list[str] = []
    columns: dict[str, pl.Series] = {}
    for column in frame:
        extra = (
            column.list.len() - steps.cast(pl.Int64) if isinstance(column.dtype, pl.List) else None
        )
        if extra is not None and (extra == 1).all() and usual_role(column.name) == "obs":
            cells, count = pl.lit(column).list, pl.lit(steps)
            before = cells.head(count).alias(column.name)
            after = cells.tail(count).alias("next_obs")
            columns |= pl.select(before, after).to_dict()
            lists += [column.name, "next_obs"]
            if not any(usual_role(each) == "episode" for each in frame.columns):
                columns["episode"] = pl.int_range(frame.height, eager=True)
        elif extra is None or (extra == 0).all():
            columns[column.name] = column
            lists += [column.name] * (extra is not None)
        elif usual_role(column.name):
            row = (extra != 0).fill_null(True).arg_max()
            raise sheet.fault(column.name, row, f"its list is not as long as that of {name!r}.")
    frame = pl.DataFrame(columns).filter(steps > 0).explode(lists)
    return Sheet(frame, np.repeat(sheet.rows, steps.to_numpy()), sheet.notes)


def read_npz(path: Path) -> Sheet:
    arrays = _storage.read_arrays(
        path, f"{path} is not an .npz file of plain arrays, or is damaged."
    )
    return sheet_of_arrays(arrays)


def read_hdf5(path: Path) -> Sheet:
    h5py = _checks.import_extra("h5py", "hdf5")
    datasets: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:  # h5py visits no links, so none leads to another file
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            if name.count("/") >= MAX_NESTING or item.external or item.is_virtual:
                raise ValueError(f"{path}: {name} is nested too deep, or lies in another file.")
            datasets[name] = item

    try:
        with h5py.File(path, "r") as file:
            file.visititems(note)
            sizes = (math.prod(each.shape) * each.dtype.itemsize for each in datasets.values())
            _storage.check_unpacked_size(path, sum(sizes))
            arrays = {
                name: np.array(each.asstr()[()], str)
                if h5py.check_string_dtype(each.dtype)
                else np.asarray(each[()])
                for name, each in datasets.items()
                if each.dtype.kind in "biuf" or h5py.check_string_dtype(each.dtype)
            }
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"{path} is not an HDF5 file, or is damaged: {error}") from error
    return sheet_of_arrays(_joined_episodes(arrays) or arrays)


def _joined_episodes(arrays: dict[str, Array]) -> dict[str, Array]:
    """Minari writes `episode_3/rewards`, and d3rlpy `rewards_3`."""
    episodes: dict[int, dict[str, Array]] = {}
    pattern = (
        r"(?P<name>.+)_(?P<number>\d+)"
        if "num_episodes" in arrays
        else r"episode_(?P<number>\d+)/(?P<name>.+)"
    )
    for key, array in arrays.items():
        if found := re.fullmatch(pattern, key):
            episodes.setdefault(int(found["number"]), {})[found["name"]] = array
    parts = [_episode(number, episodes[number]) for number in sorted(episodes)]
    shared = [name for name in (parts[0] if parts else ()) if all(name in each for each in parts)]
    return {name: np.concatenate([each[name] for each in parts]) for name in shared}


def _episode(number: int, arrays: dict[str, Array]) -> dict[str, Array]:
    steps = len(arrays.get("rewards", ()))
    columns = _one_row_a_step(arrays, steps) | {"episode": np.full(steps, number)}
    if "terminated" in arrays and not arrays["terminated"].ndim:
        is_last, ends = np.arange(steps) == steps - 1, bool(arrays["terminated"])
        columns |= {"terminated": is_last & ends, "truncated": is_last & (not ends)}
    return columns


def _one_row_a_step(arrays: dict[str, Array], steps: int) -> dict[str, Array]:
    """Observations and infos have a row more where they include the reset's."""
    columns: dict[str, Array] = {}
    for name, array in arrays.items():
        head, rows = name.partition("/")[0], len(array) if array.ndim else None
        if rows == steps + 1 and usual_role(head) == "obs":
            columns |= {name: array[:-1], f"next_{name}": array[1:]}
        elif rows == steps + 1 and head == "infos":
            columns[name] = array[1:]
        elif rows == steps or (rows is not None and usual_role(name)):
            columns[name] = array
    return columns


def sheet_of_arrays(arrays: dict[str, Array]) -> Sheet:
    """Arrays of other lengths than the rewards, such as settings, are no columns."""
    lengths = [
        len(each) for name, each in arrays.items() if each.ndim and usual_role(name) == "reward"
    ]
    lengths = lengths or [len(each) for each in arrays.values() if each.ndim]
    return Sheet.of(frame_of(_one_row_a_step(arrays, statistics.mode(lengths or [0]))))
