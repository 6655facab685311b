"""Sorting a sheet's rows by episode and step."""

from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered
from coptd_gym._core.errors import Remark
from coptd_gym.logs.readers.cells import identities
from coptd_gym.logs.readers.sheet import Sheet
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
