"""Turning a sheet's columns into the ordered steps of a log."""

import re
from typing import Any

import numpy as np
import polars as pl
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import check_behavior_prob, jumps, numbered
from coptd_gym._core.errors import Remark
from coptd_gym._core.observations import Columns, Labels, Space
from coptd_gym.logs.readers import cells
from coptd_gym.logs.readers.cells import (
    coded,
    complete,
    identities,
    labels_in,
    one_number,
    positions,
)
from coptd_gym.logs.readers.sheet import Sheet

_END_FLAGS = ("terminated", "truncated", "done")
_FEW_LEVELS = 12


def steps_of(
    sheet: Sheet, roles: dict[str, Any], action_space: Space | None
) -> tuple[dict[str, Any], Array]:
    """The keywords of `Transitions`, and the rows whose `next_obs` is only a stand-in."""
    count = sheet.frame.height
    if not count:
        raise ValueError("The table has no rows. Give at least one step.")
    if roles.get("terminated", roles.get("done")) is True:  # single decisions keep their order
        opens, skips = np.ones(count, bool), np.zeros(count, bool)
    else:
        opens, skips = put_in_order(sheet, roles)

    def column(role: str, read: Any = cells.flags) -> Any:
        name = roles.get(role)
        if isinstance(name, bool):
            return np.full(count, name)
        return None if name is None else read(sheet, name)

    obs, next_obs, observation_space = vectors(sheet, roles["obs"], roles.get("next_obs"))
    action, action_space = actions(sheet, roles["action"], action_space)
    stream, first = column("stream", identities), column("first")
    closes = np.append(opens[1:], True)
    terminated, truncated = _end_flags(sheet, roles, list(map(column, _END_FLAGS)), closes)
    if stream is not None:
        closes &= np.append(stream[1:] == stream[:-1], False)
    truncated = truncated | (np.append(closes[:-1], False) & ~terminated)
    if next_obs is not None:
        skips &= np.append(False, jumps(obs, next_obs))
    if (skips := skips & ~np.append(True, (terminated | truncated)[:-1])).any():
        sheet.notes.append(
            f"Steps are missing before {skips.sum():,} rows, first before row "
            f"{sheet.rows[np.argmax(skips)]}. Nothing is carried across those gaps."
        )
    first = (opens if first is None else first) | skips
    if next_obs is None:
        unknown = np.append((opens | first)[1:], True) | terminated | truncated
        next_obs = np.concatenate([obs[1:], obs[:1]])
        _stand_in(next_obs, obs, unknown)
    else:
        unknown = _missing(
            sheet, roles["next_obs"], next_obs, terminated | truncated | np.append(first[1:], True)
        )
        if unknown.any():
            _stand_in(next_obs := next_obs.copy(), obs, unknown)
            if obs.dtype.kind != "f" and not (next_obs % 1).any():
                next_obs = next_obs.astype(obs.dtype)
    fields = {
        "obs": obs,
        "action": action,
        "reward": column("reward", one_number),
        "next_obs": next_obs,
        "terminated": terminated,
        "truncated": truncated,
        "rho": column("rho", one_number),
        "first": first,
        "stream": stream,
        "behavior_prob": _probabilities(sheet, roles, action.dtype.kind != "f"),
        "observation_space": observation_space,
        "action_space": action_space,
    }
    return fields, unknown


def _stand_in(next_obs: Array, obs: Array, unknown: Array) -> None:
    rows = np.flatnonzero(unknown)  # far quicker than a mask, where rows hold vectors
    next_obs[rows] = obs[rows]


def _end_flags(
    sheet: Sheet, roles: dict[str, Any], flags: list[Array | None], closes: Array
) -> tuple[Array, Array]:
    terminated, truncated, done = flags
    nothing = np.zeros(len(closes), bool)
    if terminated is None and truncated is None and done is None:
        if "episode" not in roles and closes.sum() == 1:
            sheet.notes.append(
                "No column marks episodes, so the rows were taken as one run. If each row is a "
                "single decision, give terminated=True."
            )
            return nothing, nothing
        sheet.notes.append(
            "No column marks ends, so each episode was taken to end at its last row."
        )
        return closes.copy(), nothing
    if terminated is None:
        truncated = nothing if truncated is None else truncated
        return nothing if done is None else done & ~truncated, truncated
    if truncated is None:
        return terminated, nothing if done is None else done & ~terminated
    # In d3rlpy's older files, one column marks the ends of both kinds.
    marks_both = "episode" in str(roles["truncated"])
    return terminated, truncated & ~terminated if marks_both else truncated


def _missing(sheet: Sheet, names: Any, next_obs: Array, may_lack: Array) -> Array:
    if next_obs.dtype.kind != "f" or np.isfinite(next_obs.sum()):
        return np.zeros(len(next_obs), bool)
    missing = ~np.isfinite(next_obs.reshape(len(next_obs), -1)).all(axis=1)
    if (odd := missing & ~may_lack).any():
        raise sheet.fault(
            str(names),
            np.argmax(odd),
            "the next observation is missing, though the episode goes on. Fill it in, or leave "
            "the column out.",
        )
    return np.asarray(missing)


def _probabilities(sheet: Sheet, roles: dict[str, Any], is_discrete: bool) -> Array | None:
    name = roles.get("behavior_prob", roles.get("behavior_log_prob"))
    if name is None or isinstance(name, bool):
        return np.ones(sheet.frame.height) if name else None
    probs = one_number(sheet, name).astype(float, copy=False)
    if "behavior_prob" not in roles:
        with np.errstate(over="ignore"):
            probs = np.exp(probs)
    for row in (np.argmin(probs), np.argmax(probs)):
        try:
            check_behavior_prob(probs[row], is_discrete)
        except ValueError as error:
            raise sheet.fault(
                name, row, f"{error} A column of logarithms goes as behavior_log_prob=."
            ) from None
    return probs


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
            f"{sheet.frame[str(name)][int(row)]!r} may have the day or the month first, and that "
            "changes the order. Write dates as 2025-01-31.",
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


def _opened(sheet: Sheet, columns: Any) -> Any:
    """The same columns, with one that holds dicts replaced by a column for each key."""
    names = [columns] if isinstance(columns, str) else columns
    if all(sheet.frame[name].dtype != pl.Struct for name in names):
        return columns
    opened = []
    for name in names:
        column = sheet.frame[name]
        parts = (
            [each.alias(f"{name}.{each.name}") for each in column.struct.unnest()]
            if column.dtype == pl.Struct
            else [column]
        )
        sheet.frame = sheet.frame.with_columns(parts)
        opened += [each.name for each in parts]
    return _opened(sheet, opened)


def vectors(
    sheet: Sheet, columns: Any, twins: Any = None
) -> tuple[Array, Array | None, Space | None]:
    """The values of some columns, those of their `twins` for the next step, and their space."""
    if isinstance(columns, bool):
        return np.full(sheet.frame.height, int(columns)), None, None
    given, columns = columns, _opened(sheet, columns)
    names = [columns] if isinstance(columns, str) else columns
    others = None if twins is None else np.ravel(_opened(sheet, twins)).tolist()
    if others is not None and len(others) != len(names):
        raise ValueError(
            f"obs has the columns {names} and next_obs {others}. Give as many of each."
        )
    labels = [labels_in(sheet, [name, *(others or [])[i : i + 1]]) for i, name in enumerate(names)]

    def parts_of(chosen: list[str]) -> list[Array]:
        pairs = zip(chosen, labels, strict=True)
        return [
            cells.numbers(sheet, name) if each is None else coded(sheet, name, each)
            for name, each in pairs
        ]

    def joined(parts: list[Array]) -> Array:
        if isinstance(columns, str) or (len(parts) == 1 and labels[0] is not None):
            return parts[0]
        return _side_by_side(parts)

    parts = [complete(sheet, name, part) for name, part in zip(names, parts_of(names), strict=True)]
    values, following = joined(parts), None if others is None else joined(parts_of(others))
    if following is not None and following.shape != values.shape:
        raise ValueError(
            f"obs has the shape {values.shape[1:]} in each row, and next_obs "
            f"{following.shape[1:]}. Give the same."
        )
    if len(names) == 1 and given is columns:
        return values, following, labels[0]
    if given is columns and not any(labels):
        return values, following, None
    head = re.match(r"[^./]*[./]|", names[0])[0]  # type: ignore[index]
    start = len(head) if all(name.startswith(head) for name in names) else 0
    described = zip(names, labels, parts, strict=True)
    return (
        values,
        following,
        Columns({name[start:]: each or _box(part) for name, each, part in described}),
    )


def _side_by_side(parts: list[Array]) -> Array:
    blocks = [part.reshape(len(part), -1) for part in parts]
    result = np.empty(
        (len(blocks[0]), sum(each.shape[1] for each in blocks)), np.result_type(*blocks)
    )
    for start in range(0, len(result), 8192):  # in pieces that stay in the processor's cache
        rows = slice(start, start + 8192)
        np.concatenate([each[rows] for each in blocks], axis=1, out=result[rows])
    return result


def _box(values: Array) -> Space:
    return spaces.Box(
        -np.inf, np.inf, values.shape[1:], np.float64 if values.dtype.kind == "f" else np.int64
    )


def actions(sheet: Sheet, columns: Any, space: Space | None) -> tuple[Array, Space | None]:
    values, _, spelled = vectors(sheet, columns)
    if isinstance(spelled, Columns) and not any(
        isinstance(part, Labels) for part in spelled.spaces
    ):
        spelled = None
    if spelled is not None:
        return values, spelled
    if isinstance(space, spaces.Box):
        return values.reshape(len(values), *space.shape).astype(space.dtype), space
    if values.dtype.kind != "f" or not (values % 1).any():
        whole = values.astype(np.int64, copy=False)
        whole = whole.ravel() if whole.size == len(whole) else whole
        if space is None and whole.ndim == 1 and whole.min() < 0:
            space = spaces.Discrete(int(np.ptp(whole)) + 1, start=int(whole.min()))
        return whole, space
    if space is None and values.ndim == 1 and len(np.unique(values[:1000])) <= _FEW_LEVELS:
        levels, numbers = np.unique(values, return_inverse=True)
        if len(levels) <= min(_FEW_LEVELS, len(values) / 10):
            sheet.notes.append(
                f"The actions take only {len(levels)} values, and were taken to be discrete. If "
                "they are continuous, give action_space."
            )
            return numbers, Labels(levels.tolist())
    return values, space
