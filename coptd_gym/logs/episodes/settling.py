"""The one place that decides where episodes end, whatever the log's source.

Each rule repairs what is certain and notes it, or warns where it is only likely. Rows that still do
not follow one another afterwards are refused by whoever needs their order.
"""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered
from coptd_gym._core.errors import kind_of
from coptd_gym._core.frames import Frames
from coptd_gym.logs.episodes.draft import NO_LIMIT, Draft
from coptd_gym.logs.episodes.extra_rows import drop_reset_rows, drop_rows_after_ends
from coptd_gym.logs.episodes.limits import (
    mark_unmarked_timeouts,
    settle_time_limit,
    tell_timeouts_from_terminations,
)
from coptd_gym.logs.episodes.next_obs import fill_in_unknown, find_resets_given_as_next_obs
from coptd_gym.logs.runs import columns_of

Log = TypeVar("Log", bound=Any)

_RULES = (
    drop_reset_rows,
    drop_rows_after_ends,
    mark_unmarked_timeouts,
    tell_timeouts_from_terminations,
    settle_time_limit,
    find_resets_given_as_next_obs,
    fill_in_unknown,
)


# A live run records its own resets and cuts, so only the environment's own flags are in question.
_RULES_FOR_A_RUN = (tell_timeouts_from_terminations, find_resets_given_as_next_obs, fill_in_unknown)


def repaired(
    log: Log,
    unknown: Array | None = None,
    is_shifted: bool = False,
    is_explicit: bool = True,
    is_live: bool = False,
) -> Log:
    """The log with its episodes repaired, and with notes on what was done.

    `unknown` marks steps whose `next_obs` is missing, and `is_shifted` says that the others were
    taken from the next row. `is_explicit` says that the user gave `terminated` as such, and
    `is_live` that the log comes from a run that recorded its own resets.
    """
    columns, frames = columns_of(log), None
    if isinstance(log.obs, Frames):  # The rules need only know which observations are equal.
        frames = np.concatenate([log.obs, log.next_obs])
        codes = numbered(frames)
        columns["obs"], columns["next_obs"] = np.split(codes, 2)
    draft = Draft(columns, log.time_limit, unknown, is_shifted, is_explicit)
    draft.may_find_limit = NO_LIMIT not in map(kind_of, log.notes)
    for rule in _RULES_FOR_A_RUN if is_live else _RULES:
        rule(draft)
    if not (draft.is_changed or draft.notes):
        return log
    remarks = {
        name: list(dict.fromkeys([*getattr(log, name), *getattr(draft, name)]))
        for name in ("notes", "warnings")
    }
    changes = draft.columns() if draft.is_changed else {}
    if frames is not None and changes:
        examples = frames[np.unique(codes, return_index=True)[1]]
        changes |= {name: examples[changes[name]] for name in ("obs", "next_obs")}
    return dataclasses.replace(log, **changes, **remarks, time_limit=draft.time_limit)
