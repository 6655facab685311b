"""What the behavior earned in the log itself."""

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.data._measurement import Measurement
from coptd_gym.evaluation.data._prepared import PreparedLog


def logged_mean(data: PreparedLog) -> Measurement:
    """The reward per step."""
    mean = float(data.log.reward.mean())
    return Measurement(mean, data.by_block(data.log.reward - mean) / data.steps)


def logged_total(data: PreparedLog, paid: Array, gamma: float = 1.0) -> Measurement:
    """An episode's discounted sum of `paid`, as far as the longest episode reaches.

    Episodes that were cut short count for as long as they were watched, as in a survival curve.
    """
    steps = np.flatnonzero(np.repeat(np.isin(data.first_steps, data.resets), data.lengths))
    time, paid, ends = data.time[steps], paid[steps], data.log.terminated[steps]
    watched = np.bincount(time)
    goes_on = 1 - np.bincount(time, ends) / watched
    weight = np.append(1.0, np.cumprod(gamma * goes_on)[:-1])
    to_come = np.append(np.cumsum((weight * np.bincount(time, paid) / watched)[::-1])[::-1], 0.0)
    if_going_on = to_come[1:] / np.maximum(goes_on, 1e-300)
    errors = weight[time] * paid + ~ends * if_going_on[time] - to_come[time]
    return Measurement(float(to_come[0]), data.by_block(errors / watched[time], steps))
