"""Sorting a sheet's rows by episode and step."""

from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered
from coptd_gym._core.errors import Remark
from coptd_gym.logs.readers import cells
from coptd_gym.logs.readers.cells import identities
from coptd_gym.logs.readers.names import END_FLAGS
from coptd_gym.logs.readers.sheet import PART, Sheet
from coptd_gym.logs.readers.times import positions


def put_in_order(sheet: Sheet, roles: dict[str, Any]) -> tuple[Array, Array]:
    """Sorts the sheet. Says for each row whether it opens an episode, and if steps are skipped."""
    count, name = sheet.frame.height, roles.get("step")
    names = [
        each
        for each in np.ravel(roles.get("episode", roles.get("stream", []))).tolist()
        if isinstance(each, str)
    ]
    ids = [identities(sheet, each) for each in names] or [np.zeros(count, np.int8)]
    episode = ids[0] if len(ids) == 1 else numbered(*ids)
    readings = positions(sheet, name) if isinstance(name, str) else []
    if readings and "episode" not in roles and len(np.unique(readings[0])) < count:
        episode = _episodes_from_restarts(sheet, str(name), readings[0], episode)
    if "episode" in roles and PART in sheet.frame.columns:
        episode = _apart_by_file(sheet, roles, episode, readings[0] if readings else None)
    orders: list[Any] = [_order(episode, step) for step in readings] or [_order(episode, None)]
    if len(orders) > 1 and not np.array_equal(orders[0], orders[1]):
        row = np.argmax(readings[0] != readings[1])
        raise sheet.fault(
            str(name),
            row,
            f"{sheet.frame[str(name)][int(row)]!r} can be read in two ways, such as with the day "
            f"or the month first, and that changes the order. Give date_format=, or write dates as "
            f"2025-01-31.",
        )
    order, step = orders[0], readings[0] if readings else None
    if order is not None:
        sheet.take(order)
        episode, step = episode[order], None if step is None else step[order]
        sheet.notes.append(Remark("The rows were sorted by episode and step.", "reordered"))
    opens = np.append(True, episode[1:] != episode[:-1])
    return opens, np.zeros(count, bool) if step is None else _skips(sheet, str(name), step, opens)


def _apart_by_file(
    sheet: Sheet, roles: dict[str, Any], episode: Array, step: Array | None
) -> Array:
    """Each worker may number its episodes from the start, while a day's file may continue some."""
    apart, count = numbered(sheet.frame[PART].to_numpy(), episode), len(np.unique(episode))
    if apart.max() + 1 == count:
        return episode
    if step is not None:
        restarts = numbered(episode, step).max() < numbered(apart, step).max()
        tell = sheet.notes.append
    else:
        ends = [
            cells.flags(sheet, roles[role])
            for role in END_FLAGS
            if isinstance(roles.get(role), str)
        ]
        is_shared = apart.max() + 1 > 1.3 * count
        restarts, tell = np.any(ends, axis=0).sum() > count if ends else is_shared, sheet.warn
    if restarts:
        tell(
            "The episode ids start again in each file, so each file's episodes were kept apart. If "
            "episodes run on from one file into the next, give a step column."
        )
    return apart if restarts else episode


def _episodes_from_restarts(sheet: Sheet, name: str, step: Array, stream: Array) -> Array:
    """With no episode column, a step count that starts again marks a new episode."""
    order = np.argsort(stream, kind="stable")
    step, stream = step[order], stream[order]
    restarts = np.append(True, (step[1:] <= step[:-1]) | (stream[1:] != stream[:-1]))
    if np.mean(step[restarts] <= step.min() + 1) < 0.9 and restarts.sum() > 2:
        row = order[np.flatnonzero(restarts)[1]]
        raise sheet.fault(
            name,
            row,
            "the step or date repeats or goes back, and no column says which episode the row "
            "belongs to. Name one as episode=.",
        )
    numbers = np.empty(len(step), np.int64)
    numbers[order] = np.cumsum(restarts)
    return numbers


def _order(episode: Array, step: Array | None) -> Array | None:
    """None if the rows are in order already."""
    falls = episode[1:] < episode[:-1]
    if step is not None:
        falls |= (episode[1:] == episode[:-1]) & (step[1:] < step[:-1])
    return np.lexsort([episode] if step is None else [step, episode]) if falls.any() else None


def _skips(sheet: Sheet, name: str, step: Array, opens: Array) -> Array:
    strides = np.append(1, step[1:] - step[:-1])
    odd = np.flatnonzero((strides != 1) & ~opens)
    if len(repeats := odd[strides[odd] == 0]):
        raise sheet.fault(
            name,
            repeats[0],
            f"row {sheet.rows[repeats[0] - 1]} has the same episode and step. Drop one, or give a "
            "column that orders them.",
        )
    skips = np.zeros(len(step), bool)
    # A count of steps mostly rises by one. Days and the like need not.
    skips[odd] = step.dtype.kind in "iu" and len(odd) < 0.3 * np.sum(~opens)
    return skips
