"""The ways in which buffers and loggers lay out steps, other than one whole step in each row."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import jumps, numbered
from coptd_gym.logs.readers import cells
from coptd_gym.logs.readers.cells import is_blank
from coptd_gym.logs.readers.names import END_FLAGS
from coptd_gym.logs.readers.sheet import Sheet
from coptd_gym.logs.runs import flat, is_discrete, spread_of

_LEAST_UNFILLED = 20  # Fewer rows of zeros at the end may be real steps.
_LEAST_ENDS = 10  # Fewer end flags show no pattern.
_ROWS = 20_000  # This many rows are enough to tell how a log is laid out.


def drop_unfilled_rows(sheet: Sheet, roles: dict[str, Any]) -> None:
    """A buffer that was saved before it was full ends in rows that hold nothing but zeros."""
    names = [
        each
        for role, found in roles.items()
        if role != "outcomes"
        for each in np.ravel(found).tolist()
        if isinstance(each, str)
    ]

    def is_zero(frame: pl.DataFrame) -> Array:
        some = dataclasses.replace(sheet, frame=frame.select(pl.col(*set(names))))
        found = np.ones(frame.height, bool)
        for name in names:
            if found.any():
                found &= ~cells.numbers(some, name).reshape(frame.height, -1).any(axis=1)
        return found

    try:
        if (
            sheet.frame.height <= _LEAST_UNFILLED
            or not is_zero(sheet.frame.tail(_LEAST_UNFILLED)).all()
        ):
            return
        filled = np.flatnonzero(~is_zero(sheet.frame))
    except ValueError:  # A column holds no numbers, so this is no buffer.
        return
    count = sheet.frame.height - 1 - filled.max(initial=-1)
    if len(filled) > 1 and count > 3 * np.diff(filled).max():
        sheet.take(np.arange(filled[-1] + 1))
        sheet.warn(
            f"The last {count:,} rows hold only zeros, as the unfilled part of a buffer does, and "
            "were dropped."
        )


def number_episodes_by_starts(sheet: Sheet, roles: dict[str, Any]) -> None:
    """A flag on each episode's first row stands in for an id."""
    if "episode_start" in roles and "episode" not in roles:
        starts = pl.Series(cells.flags(sheet, roles["episode_start"]))
        numbers, roles["episode"] = pl.lit(starts).cum_sum(), "(episode)"
        if isinstance(stream := roles.get("stream"), str):
            numbers = pl.col("(episode)").cum_sum().over(stream)
            roles["episode"] = [stream, "(episode)"]
        sheet.frame = sheet.frame.with_columns(starts.alias("(episode)")).with_columns(
            numbers.alias("(episode)")
        )


def number_closing_rows(sheet: Sheet, roles: dict[str, Any]) -> None:
    """A row with no action and no step number comes after all the others of its episode."""
    step, action = roles.get("step"), np.ravel(roles["action"])[0]
    if not (isinstance(step, str) and isinstance(action, str) and "episode" in roles):
        return
    if not (sheet.frame[step].null_count() or sheet.frame[step].dtype.is_float()):
        return
    is_closing = cells.is_blank(sheet, step)
    if is_closing.any() and cells.is_blank(sheet, str(action))[is_closing].all():
        numbers = pl.col(step).cast(pl.String).cast(pl.Float64, strict=False).fill_nan(None)
        last = numbers.max().over(np.ravel(roles["episode"]).tolist())
        if sheet.frame.select(numbers.null_count()).item() == is_closing.sum():
            sheet.frame = sheet.frame.with_columns(numbers.fill_null(last + 1))


def without_closing_rows(sheet: Sheet, roles: dict[str, Any], opens: Array) -> Array | slice:
    """An episode's last row may hold its final observation alone. Gives the rows that are kept."""
    named = [np.ravel(roles[role])[0] for role in ("reward", "action")]
    if not all(isinstance(name, str) for name in named) or isinstance(roles["obs"], bool):
        return slice(None)
    closes = (
        np.append(opens[1:], True)
        if "episode" in roles or opens.sum() > 1
        else np.ones(len(opens), bool)
    )
    if not (rows := np.flatnonzero(closes & ~opens)).size:
        return slice(None)
    last = dataclasses.replace(
        sheet, frame=sheet.frame.select(*map(str, set(named)))[rows], rows=sheet.rows[rows]
    )
    rows = rows[is_blank(last, str(named[1]))]
    # A few such rows are more likely gaps in the record, which reading will name.
    if not len(rows) or len(rows) < 0.5 * opens.sum():
        return slice(None)
    is_closing = np.isin(np.arange(len(opens)), rows)
    _move_closing_rewards(sheet, str(named[0]), is_closing, opens)
    precedes = pl.Series(np.append(is_closing[1:], False))
    for name in (roles[role] for role in END_FLAGS if isinstance(roles.get(role), str)):
        text = pl.col(name).cast(pl.String)
        is_set = precedes & ~text.shift(-1).str.to_lowercase().is_in(
            ["false", "0", "0.0", "no", "", "nan"]
        ).fill_null(True)
        sheet.frame = sheet.frame.with_columns(
            pl.when(is_set).then(text.shift(-1)).otherwise(text).alias(name)
        )
    if "next_obs" not in roles:
        names, goes_on = np.ravel(roles["obs"]).tolist(), pl.Series(~np.append(opens[1:], True))
        following = [f"{name} of the next row" for name in names]
        sheet.frame = sheet.frame.with_columns(
            pl.when(goes_on).then(pl.col(name).shift(-1)).alias(new)
            for name, new in zip(names, following, strict=True)
        )
        roles["next_obs"] = following[0] if isinstance(roles["obs"], str) else following
    sheet.take(kept := np.flatnonzero(~is_closing))
    sheet.notes.append(f"{len(rows):,} rows with no action were read as final observations.")
    return kept


def _move_closing_rewards(sheet: Sheet, name: str, is_closing: Array, opens: Array) -> None:
    """A reward beside a final observation was earned by the step before it."""
    reward = cells.numbers(sheet, name).astype(float)
    if reward.ndim > 1 or not np.nan_to_num(reward[is_closing]).any():
        return
    if np.nan_to_num(reward[opens]).any():
        reward[np.append(is_closing[1:], False)] += np.nan_to_num(reward[is_closing])
        sheet.warn("Rows with no action hold a reward, which was added to that of the step before.")
    else:
        reward = np.roll(reward, -1)
        sheet.notes.append(
            "Each reward stands beside the observation that it came with, and was moved up a row."
        )
    sheet.frame = sheet.frame.with_columns(pl.Series(name, reward))


def flags_come_late(obs: Array, next_obs: Array | None, ends: Array) -> bool:
    """Whether end flags stand on the first row of the next episode, as in rollout buffers."""
    rows = np.flatnonzero(ends[1:-1][:_ROWS]) + 1
    if len(rows) < _LEAST_ENDS or ends.mean() > 0.45:
        return False
    if next_obs is not None:
        jumped = jumps(obs, next_obs)
        return bool(jumped[rows - 1].mean() > 0.5 and not (jumped[rows] & ~ends[rows + 1]).any())
    first, before, here, after = (
        flat(obs, each) / spread_of(obs) for each in (rows[:1] * 0, rows - 1, rows, rows + 1)
    )
    leap_in, leap_out = (np.abs(here - each).mean() for each in (before, after))
    # A reset is a leap, and it leads to where the log itself begins.
    is_nearer = np.abs(here - first).mean() <= np.abs(after - first).mean()
    return bool(
        is_nearer
        and leap_in > 2.5 * leap_out
        and here.std(axis=0).sum() <= after.std(axis=0).sum() * 1.1
    )


def check_late_rewards(sheet: Sheet, fields: dict[str, Any]) -> None:
    if _first_rewards_are_missing(fields) or _rewards_follow_the_row_before(fields):
        sheet.warn(
            "The rewards fit the step before better than their own, or each episode's first reward "
            "is 0 unlike those of similar steps. So rewards may be logged one row late. If so, "
            "shift them to the row of the action that earned them."
        )


def _first_rewards_are_missing(fields: dict[str, Any]) -> bool:
    """No first step earns anything, though steps like them do."""
    is_first = fields["first"] | np.append(True, (fields["terminated"] | fields["truncated"])[:-1])
    pays = fields["reward"] != 0
    if is_first.sum() < 20 or pays[is_first].any():
        return False
    alike, needed = np.append(False, is_first[:-1]) & ~is_first, 0.9
    if is_discrete(fields["obs"]):
        states = numbered(fields["obs"])
        if (revisits := np.isin(states, states[is_first]) & ~is_first).sum() >= 20:
            alike, needed = revisits, 0.5
    return bool(alike.any() and pays[alike].mean() > needed)


def _rewards_follow_the_row_before(fields: dict[str, Any]) -> bool:
    """The step before explains nearly all of each reward, and its own step far less."""
    ended = fields["terminated"] | fields["truncated"]
    rows = np.flatnonzero((~fields["first"][1:] & ~ended[:-1] & ~ended[1:])[:_ROWS]) + 1
    reward = fields["reward"][rows].astype(float)
    if len(rows) < 200 or not reward.var() > 0 or fields["obs"][0].size > 100:
        return False

    def unexplained(steps: Array) -> float:
        x = np.hstack([flat(fields[name], steps) for name in ("obs", "action", "next_obs")])
        if is_discrete(x) and (kinds := numbered(x)).max() < len(x) / 5:
            return float(np.var(reward - (np.bincount(kinds, reward) / np.bincount(kinds))[kinds]))
        x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-12)
        x = np.column_stack([np.ones(len(x)), x, x**2])
        return float(
            np.var(reward - x @ np.linalg.solve(x.T @ x + 1e-6 * np.eye(x.shape[1]), x.T @ reward))
        )

    own, before = unexplained(rows), unexplained(rows - 1)
    return own > 1e-3 * reward.var() and before < 0.2 * own
