"""From a sheet to a log's columns."""

from typing import Any

import numpy as np

from coptd_gym import _columns
from coptd_gym._checks import Array
from coptd_gym._observations import Space
from coptd_gym.logs._tables import _cells, _roles
from coptd_gym.logs._tables._order import put_in_order
from coptd_gym.logs._tables._sheet import Sheet

_END_FLAGS = ("terminated", "truncated", "done")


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

    def column(role: str, read: Any = _cells.flags) -> Any:
        name = roles.get(role)
        if isinstance(name, bool):
            return np.full(count, name)
        return None if name is None else read(sheet, name)

    obs, next_obs, observation_space = _roles.vectors(sheet, roles["obs"], roles.get("next_obs"))
    action, action_space = _roles.actions(sheet, roles["action"], action_space)
    stream, first = column("stream", _cells.identities), column("first")
    closes = np.append(opens[1:], True)
    terminated, truncated = _end_flags(sheet, roles, list(map(column, _END_FLAGS)), closes)
    if stream is not None:
        closes &= np.append(stream[1:] == stream[:-1], False)
    truncated = truncated | (np.append(closes[:-1], False) & ~terminated)
    if next_obs is not None:
        skips &= np.append(False, _columns.jumps(obs, next_obs))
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
        "reward": column("reward", _cells.one_number),
        "next_obs": next_obs,
        "terminated": terminated,
        "truncated": truncated,
        "rho": column("rho", _cells.one_number),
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
    probs = _cells.one_number(sheet, name).astype(float, copy=False)
    if "behavior_prob" not in roles:
        with np.errstate(over="ignore"):
            probs = np.exp(probs)
    for row in (np.argmin(probs), np.argmax(probs)):
        try:
            _columns.check_behavior_prob(probs[row], is_discrete)
        except ValueError as error:
            raise sheet.fault(
                name, row, f"{error} A column of logarithms goes as behavior_log_prob=."
            ) from None
    return probs
