"""What the log itself shows: the behavior's returns, and bounds on any policy's."""

import math

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.intervals import Estimate, Measurement


def logged_mean(data: PreparedLog) -> Measurement:
    """The reward per step."""
    mean = float(data.log.reward.mean())
    return Measurement(mean, data.by_block(data.log.reward - mean) / data.steps)


def logged_total(data: PreparedLog, paid: Array, gamma: float = 1.0) -> Measurement:
    """An episode's discounted sum of `paid`, as far as the longest episode reaches.

    Episodes that were cut short count for as long as they were watched, as in a survival curve.
    """
    steps = np.flatnonzero(np.repeat(data.from_reset, data.lengths))
    time, paid, ends = (
        data.time[steps],
        data.within_horizon(paid)[steps],
        data.log.terminated[steps],
    )
    watched = np.bincount(time)
    goes_on = 1 - np.bincount(time, ends) / watched
    weight = np.append(1.0, np.cumprod(gamma * goes_on)[:-1])
    to_come = np.append(np.cumsum((weight * np.bincount(time, paid) / watched)[::-1])[::-1], 0.0)
    if_going_on = to_come[1:] / np.maximum(goes_on, 1e-300)
    errors = weight[time] * paid + ~ends * if_going_on[time] - to_come[time]
    return Measurement(float(to_come[0]), data.by_block(errors / watched[time], steps))


Bounds = dict[str, tuple[float, float]]

_ROUNDING = 1e-9


def earnable(data: PreparedLog, gamma: float) -> Bounds:
    reward, ends = data.log.reward, data.log.terminated
    limit = data.time_limit or math.inf
    horizons = {
        "discounted_return": 1 / (1 - gamma) if gamma < 1 else math.inf,
        "episode_return": limit,
    }
    if data.horizon is not None:
        horizons["discounted_return"] = float(np.sum(gamma ** np.arange(data.horizon)))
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
