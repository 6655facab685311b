"""JSON files, whose records may each hold a step, a batch or an episode."""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coptd_gym.logs.readers.delimited import as_utf8
from coptd_gym.logs.readers.names import usual_role
from coptd_gym.logs.readers.sheet import MAX_NESTING, Sheet, frame_of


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
