"""Rows that are no steps: padding, repeated end flags, and a vector environment's resets."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.logs.episodes.draft import Draft
from coptd_gym.logs.runs import flat, spread_of, thinned

_NEARLY_ALL = 0.9
_LEAST = 3  # cases, before a pattern is believed


def drop_reset_rows(draft: Draft) -> None:
    """In next-step mode, the step after an end goes from the last observation to a new start."""
    rows = np.flatnonzero(draft.runs.after_end)
    if len(rows) < _LEAST or draft.reward[rows].any() or draft.runs.ended[rows].any():
        return
    if (draft.jumps[rows - 1] & ~draft.unknown[rows - 1]).any() or not _lead_to_starts(
        draft, thinned(rows)
    ):
        return
    if draft.is_shifted:  # the dropped row holds the only copy of the last observation
        draft.set("next_obs", rows - 1, draft.obs[rows])
        draft.set("unknown", rows - 1, False)
    following = rows[rows + 1 < len(draft.rows)] + 1
    draft.set("first", following, draft.first[following] | draft.first[following - 1])
    draft.drop(rows)
    draft.tell(
        f"{len(rows):,} rows were dropped, in which a vector environment only reset after an "
        "episode's end."
    )


def _lead_to_starts(draft: Draft, rows: Array) -> bool:
    """Whether these rows lead to start states, rather than begin in them."""
    opening, spread = np.flatnonzero(draft.runs.new_stream), spread_of(draft.obs)
    here, there = flat(draft.obs, rows) / spread, flat(draft.next_obs, rows) / spread
    start = flat(draft.obs, opening[0:1]) / spread
    if (here == start).all(axis=1).mean() > 0.5:
        return False
    if draft.reward[opening].all() and np.mean(draft.reward != 0) > 0.5:
        return True
    is_nearer = np.abs(there - start).mean() < 0.5 * np.abs(here - start).mean()
    is_tighter = there.std(axis=0).sum() <= 0.5 * here.std(axis=0).sum()
    others = thinned(np.flatnonzero(~draft.runs.after_end))
    usual = np.abs(flat(draft.next_obs, others) - flat(draft.obs, others)) / spread
    leaps = np.abs(there - here).mean() > 3 * usual.mean()
    return bool(
        (is_nearer and is_tighter)
        or (leaps and np.abs(there - start).mean() < 1.5 * np.abs(here - start).mean())
    )


def drop_rows_after_ends(draft: Draft) -> None:
    """An end flag that repeats makes each further row look like an episode of one step."""
    runs = draft.runs
    rows = np.flatnonzero(runs.after_end & runs.ended)
    longer = runs.lasts[(runs.lengths > 1) & runs.ended[runs.lasts]]
    if len(rows) < _LEAST or not len(longer):
        return
    followed = np.isin(longer + 1, rows).mean()
    same = [
        flat(each, rows) == flat(each, rows - 1) for each in (draft.obs, draft.action, draft.reward)
    ]
    is_copy = np.hstack(same).all(axis=1)
    is_idle = (draft.reward[rows] == 0) | is_copy
    # Were these real episodes, others would begin where they do, and as many would follow each end.
    always_follow = followed >= _NEARLY_ALL and len(longer) >= 10
    fixed_width = _pad_to_one_width(draft, rows)
    if is_idle.all() and (always_follow or fixed_width or _begin_nowhere_else(draft, rows)):
        draft.drop(rows)
        draft.tell(
            f"{len(rows):,} rows were dropped as padding: they repeat an episode's end flag."
        )
    elif always_follow and len(rows) <= len(longer):
        early = rows - 1
        if (draft.jumps[early] & ~draft.unknown[early]).any():
            raise ValueError(
                "Nearly every episode's end is flagged twice, first in rows "
                f"{draft.rows[early[0]]} "
                f"and {draft.rows[rows[0]]}, and the second row earns a reward but does not follow "
                "from the first. Drop those rows, or flag each end once."
            )
        draft.set("next_obs", early, draft.obs[rows])
        for name in ("terminated", "truncated", "unknown"):
            draft.set(name, early, False)
        draft.set("first", rows, False)
        draft.tell(
            "Nearly every episode's end is flagged on two rows that both earn rewards. The second "
            "was taken as the end. If it is no real step, drop it.",
            is_certain=False,
        )


def _pad_to_one_width(draft: Draft, rows: Array) -> bool:
    widths = np.diff(np.setdiff1d(draft.runs.firsts, rows))
    return len(widths) >= 10 and bool(np.ptp(widths) == 0)


def _begin_nowhere_else(draft: Draft, rows: Array) -> bool:
    """Whether the rows sit where the episode ended, or are all alike and unlike any real start."""
    rows, starts = thinned(rows), thinned(np.setdiff1d(draft.runs.firsts, rows))
    here = flat(draft.obs, rows)
    known = {each.tobytes() for each in flat(draft.obs, starts)}
    if len(starts) < 10 or any(each.tobytes() in known for each in here):
        return False
    stay = (here == flat(draft.obs, rows - 1)).all(axis=1) | (~draft.jumps & ~draft.unknown)[
        rows - 1
    ]
    return bool(stay.all() or not here.any())
