"""What the log shows with no fitted model: returns, their bounds, and the usual baselines."""

import math

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import ROUNDING, Measurement
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.estimates import Estimate


def logged_mean(data: PreparedLog) -> Measurement:
    """The reward per step."""
    mean = float(data.log.reward.mean())
    return Measurement(mean, data.by_block(data.log.reward - mean) / data.steps)


def logged_total(data: PreparedLog, reward: Array, gamma: float = 1.0) -> Measurement:
    """An episode's discounted sum of `reward`, as far as the longest episode reaches.

    Episodes that were cut short count for as long as they were watched, as in a survival curve.
    """
    steps = np.flatnonzero(np.repeat(data.from_reset, data.lengths))
    time, reward, ends = (
        data.time[steps],
        data.within_horizon(reward)[steps],
        data.log.terminated[steps],
    )
    watched = np.bincount(time)
    continues = 1 - np.bincount(time, ends) / watched
    weight = np.append(1.0, np.cumprod(gamma * continues)[:-1])
    to_come = np.append(np.cumsum((weight * np.bincount(time, reward) / watched)[::-1])[::-1], 0.0)
    if_going_on = to_come[1:] / np.maximum(continues, 1e-300)
    errors = weight[time] * reward + ~ends * if_going_on[time] - to_come[time]
    return Measurement(float(to_come[0]), data.by_block(errors / watched[time], steps))


def logged_quantities(data: PreparedLog, gamma: float) -> dict[str, Measurement]:
    """The behavior's own figures, as far as the log shows them."""
    discounts = {"discounted_return": gamma, "episode_return": 1.0} if data.episodes else {}
    returns = {name: logged_total(data, data.log.reward, each) for name, each in discounts.items()}
    return returns | {"average_reward": logged_mean(data)}


Bounds = dict[str, tuple[float, float]]


def return_bounds(data: PreparedLog, gamma: float) -> Bounds:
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
    slack = ROUNDING * abs(value)
    return Estimate(
        value,
        min(max(estimate.low, low), value - slack),
        max(min(estimate.high, high), value + slack),
    )


Baselines = dict[str, dict[str, float]]


def baselines(
    data: PreparedLog, rho: Array | None, gamma: float, values: Array | None
) -> Baselines:
    """By estimator, then by quantity. `values` are the doubly robust one's Q, V and next V."""
    found: Baselines = {"behavior": {"average_reward": float(data.log.reward.mean())}}
    if not data.episodes:
        return found
    whole = data.log.terminated[data.last_steps] | (data.lengths >= (data.time_limit or np.inf))
    whole &= data.from_reset
    # Where many episodes are cut, the whole ones are the short ones, and no fair sample.
    is_fair = whole.any() and np.sum(~whole) <= len(np.unique(data.log.stream[data.first_steps]))
    for quantity, discount in (("discounted_return", gamma), ("episode_return", 1.0)):
        sums = np.add.reduceat(
            data.within_horizon(data.log.reward)
            * (discount ** np.arange(data.lengths.max()))[data.time],
            data.first_steps,
        )
        found["behavior"][quantity] = float(
            sums[whole].mean() if is_fair else logged_total(data, data.log.reward, discount).value
        )
    if rho is None or not whole.any():
        return found
    if data.horizon is not None:  # What follows the horizon must not count at all.
        rho, values = np.where(data.time < data.horizon, rho, 1.0), None
    q, v, next_v = np.zeros((3, data.steps)) if values is None else values
    kept, lengths = np.repeat(whole, data.lengths), data.lengths[whole]
    last = np.cumsum(lengths) - 1
    episode = np.repeat(np.arange(len(lengths)), lengths)
    time = np.arange(len(episode)) - (last - lengths + 1)[episode]
    rho, reward, q, v, next_v = (
        each[kept] for each in (rho, data.within_horizon(data.log.reward), q, v, next_v)
    )
    log_weight = _running_log_product(rho, time)
    with np.errstate(over="ignore", invalid="ignore"):
        weight = np.exp(log_weight)
        weight_before = np.where(time == 0, 1.0, np.roll(weight, 1))
        normalized = _normalized_by_time(log_weight, time, last, lengths)
        final = np.exp(log_weight[last] - log_weight[last].max())
        for quantity, discount in (("discounted_return", gamma), ("episode_return", 1.0)):
            factor = (discount ** np.arange(lengths.max()) / len(lengths))[time]
            returns = np.bincount(episode, factor * reward)
            # Values that run past a time limit would add noise to a return that stops there.
            beyond = next_v[last].mean() if quantity == "episode_return" else 0.0
            robust = factor @ (weight * (reward - q + beyond) + weight_before * (v - beyond))
            if quantity == "discounted_return":  # only a model can see past a time limit
                robust += gamma * (factor * weight * next_v)[last].sum()
            for name, value in {
                "trajectory_is": weight[last] @ returns,
                "weighted_trajectory_is": final @ returns / final.mean(),
                "per_decision_is": weight @ (factor * reward),
                "weighted_per_decision_is": normalized @ (factor * reward) * len(lengths),
                **({} if values is None else {"doubly_robust": robust}),
            }.items():
                found.setdefault(name, {})[quantity] = float(value)
    return found


def _running_log_product(rho: Array, time: Array) -> Array:
    """log ρ₀⋯ρₜ within each episode. Zeros are counted apart, so that they cost no digits."""
    first = np.arange(len(rho)) - time

    def within_episode(values: Array) -> Array:
        total = np.cumsum(values)
        return np.asarray(total - (total - values)[first])

    logs = within_episode(np.log(np.where(rho > 0, rho, 1.0)))
    return np.where(within_episode((rho == 0).astype(int)) > 0, -np.inf, logs)


def _normalized_by_time(log_weight: Array, time: Array, last: Array, lengths: Array) -> Array:
    """Each weight over the sum at its time, to which ended episodes add their last weight."""
    size = lengths.max() + 1
    ended = np.logaddexp.accumulate(_log_sums(lengths, log_weight[last], size))
    totals = np.logaddexp(_log_sums(time, log_weight, size), ended)
    return np.asarray(np.nan_to_num(np.exp(log_weight - totals[time])))


@np.errstate(divide="ignore")
def _log_sums(groups: Array, logs: Array, size: int) -> Array:
    """For each group, the logarithm of the sum of the numbers whose logarithms are given."""
    largest = np.full(size, np.finfo(float).min)
    np.maximum.at(largest, groups, logs)
    return np.asarray(largest + np.log(np.bincount(groups, np.exp(logs - largest[groups]), size)))
