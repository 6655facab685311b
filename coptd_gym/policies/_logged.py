"""Policies applied to a log, which may not say what its spaces are."""

from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from coptd_gym import _observations
from coptd_gym._checks import Array
from coptd_gym._observations import Space
from coptd_gym.policies._choices import has_log_prob
from coptd_gym.policies._discrete import Uniform, prepare
from coptd_gym.policies._pair import pair_up, required_target
from coptd_gym.policies._sb3 import adapted

_ROWS_AT_ONCE = 2**16
_NUMBERS_AT_ONCE = 2**22


class Logged(Protocol):
    """What policies need of a log."""

    obs: Array
    action: Array
    behavior_prob: Array | None
    observation_space: Space | None
    action_space: Space | None

    def __len__(self) -> int: ...


def policy_inputs(space: Space | None, rows: Array) -> Any:
    """Logged observations in the form that policies were written for."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return [_observations.restore(space, row) for row in rows]
    return rows


def action_space_of(log: Logged, policies: list[Any]) -> Space:
    """The log's own action space, or else the one that its actions and the policies imply."""
    if log.action_space is not None:
        return log.action_space
    actions = log.action.reshape(len(log), -1)
    policies = [adapted(policy) for policy in policies if policy is not None]
    if actions.dtype.kind == "f" and ((actions % 1).any() or any(map(has_log_prob, policies))):
        return _box_of(log.action)
    if actions.shape[1] > 1:
        return spaces.MultiDiscrete(actions.max(axis=0).astype(np.int64) + 1)
    first = _observations.restore(log.observation_space, log.obs[0])
    for policy in policies:
        sizeless = isinstance(policy, Uniform) and policy.n_actions is None
        if not (sizeless or has_log_prob(policy)):
            size = np.size(prepare(policy, int(actions.max()) + 1, 0).one(first))
            if size > 1:
                return spaces.Discrete(size)
    return spaces.Discrete(int(actions.max()) + 1)


def _box_of(actions: Array) -> Space:
    """Unbounded, except where actions pile up on their extreme, as clipped ones do."""
    low, high = (
        np.where((actions == extreme).sum(axis=0) > 1, extreme, unbounded).astype(actions.dtype)
        for extreme, unbounded in ((actions.min(axis=0), -np.inf), (actions.max(axis=0), np.inf))
    )
    return spaces.Box(low, high, dtype=actions.dtype.type)


def in_parts(count: int, width: int = 1) -> list[slice]:
    """Slices of `count` rows, small enough at `width` numbers a row."""
    size = min(_ROWS_AT_ONCE, max(1, _NUMBERS_AT_ONCE // width))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def logged_ratios(log: Logged, target: Any, behavior: Any) -> Array:
    space = action_space_of(log, [required_target(target), behavior])
    pair = pair_up(behavior, target, log.observation_space, space)
    probs = log.behavior_prob if behavior is None else None
    return np.concatenate(
        [
            pair.many(
                policy_inputs(log.observation_space, log.obs[part]),
                None,
                log.action[part],
                None if probs is None else probs[part],
            ).rho
            for part in in_parts(len(log))
        ]
    )
