"""What a log holds, before any target is given."""

from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import check_order, numbered, stream_slots
from coptd_gym._core.observations import restore
from coptd_gym.logs.runs import Runs, columns_of, flat, is_discrete, stream_order
from coptd_gym.logs.transitions import Transitions

_MOST_LISTED = 30


def summary_of(log: Transitions) -> dict[str, Any]:
    """Plain numbers and text. It raises ValueError if the rows do not follow one another."""
    streams, slots = stream_slots(log.stream)
    check_order(columns_of(log), slots, len(streams), "evaluate")
    log = log if (order := stream_order(log.stream)) is None else log[order]
    runs = Runs(log)
    terminated, at_limit = log.terminated[runs.lasts], runs.lengths == log.time_limit
    whole = (terminated | (at_limit & runs.ended[runs.lasts])) & runs.from_reset
    states = numbered(log.obs) if is_discrete(log.obs) else None
    return {
        "steps": len(log),
        "episodes": {
            "terminated": int(terminated.sum()),
            "at_the_time_limit": int(np.sum(at_limit & ~terminated & whole)),
            "cut_elsewhere": int(
                np.sum(runs.ended[runs.lasts] & ~terminated & ~(at_limit & whole))
            ),
            "unfinished": int(np.sum(~runs.ended[runs.lasts])),
        },
        "time_limit": log.time_limit,
        "episode_length": _spread(runs.lengths[whole]),
        "episode_return": _spread(np.add.reduceat(log.reward, runs.firsts)[whole]),
        "reward": _spread(log.reward),
        "observation_entries": log.obs[0].size,
        "states": None if states is None else int(states.max()) + 1,
        "behavior_prob": None if log.behavior_prob is None else _spread(log.behavior_prob),
        "actions": _discrete_actions(log, states) if is_discrete(log.action) else None,
        "action_entries": None
        if is_discrete(log.action)
        else [_spread(each) for each in flat(log.action).T],
        "warnings": list(log.warnings),
        "notes": [each for each in log.notes if each not in log.warnings],
    }


def _spread(values: Array) -> dict[str, float] | None:
    if not len(values):
        return None
    return {"mean": float(values.mean()), "least": float(values.min()), "most": float(values.max())}


def _discrete_actions(log: Transitions, states: Array | None) -> dict[str, Any]:
    """An action's coverage is the share of steps whose state has that action in the log."""
    actions = numbered(log.action)
    counts, listed = np.bincount(actions), []
    for action in np.sort(np.argsort(-counts, kind="stable")[:_MOST_LISTED]):
        rows = np.flatnonzero(actions == action)
        coverage = (
            None
            if states is None
            else float(np.mean(np.bincount(states[rows], minlength=states.max() + 1)[states] > 0))
        )
        name = str(restore(log.action_space, log.action[rows[0]]))
        listed.append({"action": name, "steps": len(rows), "coverage": coverage})
    return {"count": len(counts), "rarest": int(counts.min()), "commonest": listed}
