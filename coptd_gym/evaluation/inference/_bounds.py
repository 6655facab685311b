"""What an episode can earn, as far as the log shows that."""

import math

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.data import Estimate, PreparedLog

Bounds = dict[str, tuple[float, float]]

_ROUNDING = 1e-9


def earnable(data: PreparedLog, gamma: float) -> Bounds:
    reward, ends = data.log.reward, data.log.terminated
    limit = data.time_limit or math.inf
    horizons = {
        "discounted_return": 1 / (1 - gamma) if gamma < 1 else math.inf,
        "episode_return": limit,
    }
    found = {"average_reward": (-_most(-reward), _most(reward))}
    for name, steps in horizons.items():
        low, high = (sign * _most_in_all(sign * reward, ends, steps) for sign in (-1, 1))
        found[name] = low, high
    return found


def _most(rewards: Array) -> float:
    """The largest reward is a bound only if it recurs. A sign that never changes is one too."""
    top = float(rewards.max())
    if np.sum(rewards == top) > 2:
        return top
    return 0.0 if top <= 0 else math.inf


def _most_in_all(rewards: Array, ends: Array, steps: float) -> float:
    if ends.all():
        return _most(rewards)
    going_on, last = _most(rewards[~ends]), _most(rewards)
    return last + (steps - 1) * going_on if going_on > 0 else last


def within(estimate: Estimate, bounds: tuple[float, float]) -> Estimate:
    """An unknown estimate stays unknown, since its target may earn what the log never saw."""
    low, high = bounds
    value = float(np.clip(estimate.value, low, high))
    if math.isinf(estimate.high):
        return estimate._replace(value=value)
    slack = _ROUNDING * abs(value)
    return Estimate(
        value,
        min(max(estimate.low, low), value - slack),
        max(min(estimate.high, high), value + slack),
    )
