"""The usual estimators on the same log, for comparison. They use whole episodes only."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.logged import logged_total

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
