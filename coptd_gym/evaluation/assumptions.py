"""Tests of what every method assumes: no hidden state, one environment and one behavior."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered
from coptd_gym.evaluation.methods.interface import Finding
from coptd_gym.logs.prepared import PreparedLog

MOST_LAGS = 4  # Delays and frame skips are seldom longer.
_STEPS = 60_000  # More steps would add time, and only find effects too small to matter.
_SIGMAS = 4.0  # Some dozens of tests are made, and together they should hardly ever fire by chance.
_SURPRISE = 10.0  # This is the same for a bound on the log of a chance.
_LEAST_EPISODES = 5  # A shorter stretch is no evidence of a change.
_SHRINKAGE = 10.0  # imagined steps on which the past makes no difference
_FEW_REWARDS = 16  # Rewards with more values are counted by their quartile.
# A model's own errors follow the past a little, so these ask for a large and real effect.
_OF_THE_ERROR, _OF_THE_CHANGE = 0.2, 0.002


def lags_that_matter(data: PreparedLog, errors: tuple[Array, Array] | None) -> int:
    """How many steps to add to the state. `errors` are a model's, for continuous states."""
    if data.lengths.max() < 2:
        return 0
    lags = range(data.history + 1, data.history + MOST_LAGS + 1)
    if data.states is not None and data.action is not None:
        return _by_counting(data, lags)
    return 0 if errors is None else _by_regression(data, lags, *errors)


def hidden_state(history: int, is_widened: bool) -> Finding:
    done = "The interval is widened to hold the answer" if is_widened else "This is the answer"
    return Finding(
        "hidden_state",
        f"The observation is not the whole state: earlier steps predict what happens next. {done} "
        f"with history={history}, which adds that many steps to the state. Pass that, or add what "
        "is missing to the observation.",
    )


def drift(data: PreparedLog, errors: tuple[Array, Array] | None) -> Finding | None:
    """The same state and action lead elsewhere late in the run than early in it."""
    position = (data.serial - data.serial.min()) / data.steps
    periods = [position < 0.2, position < 0.5, position < 0.8]
    if data.states is not None and data.action is not None:
        steps = np.flatnonzero(~data.log.truncated)[:: 1 + data.steps // _STEPS]
        drifts = False
        if len(steps):  # With a time limit of one step, every step may be truncated.
            known, outcome = _counted(data, steps, numbered(data.observations))
            drifts = any(
                _predicts_better(numbered(known, each[steps]), known, outcome) for each in periods
            )
    else:
        drifts = errors is not None and _errors_follow_the_time(data, periods, *errors)
    message = (
        "The environment has changed during the run: the same state and action no longer have the "
        "same outcome. The estimate mixes old and new. Keep fewer steps, or start a new wrapper."
    )
    return Finding("drift", message) if drifts else _moved_starts(data)


def _moved_starts(data: PreparedLog) -> Finding | None:
    """Episodes start elsewhere late in the run than early in it, as under a curriculum."""
    starts = data.resets[np.argsort(data.serial[data.resets])]
    seen = data.observations[starts]
    columns = numbered(seen)[:, None] if data.is_rich else seen.reshape(len(seen), -1)
    if data.states is not None:  # States' numbers have no order, so common ones are tried.
        states = data.states[starts]
        columns = np.column_stack(
            [columns, states[:, None] == np.argsort(-np.bincount(states))[:8]]
        )
    elif data.is_rich:
        return None
    message = (
        "The start states have changed during the run, as under a curriculum. The estimate mixes "
        "old and new starts. Keep fewer steps, or start a new wrapper."
    )
    return Finding("drift", message) if any(map(_has_change_point, columns.T[:64])) else None


def mixes_behaviors(data: PreparedLog) -> bool:
    """Whether the episodes' returns, or their actions' probabilities, change along the log."""
    log = data.log
    # An episode that starts late in its stream is whole only if it is short, so it is left out.
    stream_ends = np.flatnonzero(np.append(np.diff(log.stream) != 0, True))
    room = stream_ends[np.searchsorted(stream_ends, data.first_steps)] - data.first_steps + 1
    is_fair = data.from_reset & data.ended[data.last_steps] & (room >= data.lengths.max())
    order = np.argsort(data.serial[data.first_steps[is_fair]])
    by_episode = [np.add.reduceat(log.reward, data.first_steps)]
    if log.behavior_prob is not None:
        by_episode.append(
            np.add.reduceat(np.log(log.behavior_prob), data.first_steps) / data.lengths
        )
    return not data.is_single_decisions and any(
        _has_change_point(each[is_fair][order]) for each in by_episode
    )


def mixed_behaviors(is_named: bool) -> Finding:
    cure = (
        "The gain is over the behavior that was given."
        if is_named
        else "The gain is over their average. Pass the policy that runs now as `behavior`."
    )
    return Finding(
        "mixed_behaviors",
        f"The log seems to mix the episodes of several behaviors, or of a changing task. {cure} "
        "Episodes of the target itself belong in `trials`.",
    )


def _has_change_point(values: Array) -> bool:
    """Whether the values before some point differ from the rest, by Bennett's inequality.

    Unlike a t-test, that holds for rare rewards and heavy tails too.
    """
    centred, count = values - values.mean(dtype=float) if len(values) else values, len(values)
    if count < 2 * _LEAST_EPISODES or np.ptp(centred) <= 1e-6 * np.abs(values).max():
        return False
    before = np.arange(_LEAST_EPISODES, count - _LEAST_EPISODES + 1)
    variance, reach = centred.var() * before * (count - before) / count, np.abs(centred).max()
    u = reach * np.abs(np.cumsum(centred)[before - 1]) / variance
    return bool((variance / reach**2 * ((1 + u) * np.log1p(u) - u)).max() > _SURPRISE)


def _errors_follow_the_time(
    data: PreparedLog, periods: list[Array], steps: Array, errors: Array
) -> bool:
    order = np.random.default_rng(0).permutation(np.flatnonzero(~data.log.truncated[steps]))[
        :_STEPS
    ]
    steps, errors = steps[order], errors[order].astype(float)
    if len(steps) < 500 or not errors.size:
        return False
    present = np.hstack([np.ones((len(steps), 1)), data.scaled[steps], _actions(data)[steps]])
    least = _unexplained([present], errors)
    return any(
        _is_real_gain(least, _unexplained([present, present * each[steps, None]], errors))
        for each in periods
    )


def _counted(data: PreparedLog, steps: Array, seen: Array) -> tuple[Array, Array]:
    """A number for each step's state and action, and one for its outcome."""
    assert data.states is not None and data.action is not None
    reward = data.log.reward[steps]
    if len(np.unique(reward)) > _FEW_REWARDS:
        reward = np.searchsorted(np.quantile(reward, [0.25, 0.5, 0.75]), reward)
    outcome = numbered(np.where(data.log.terminated[steps], -1, seen[data.after[steps]]), reward)
    return numbered(data.states[steps], data.action[steps]), outcome


def _actions(data: PreparedLog) -> Array:
    if data.actions is not None and data.action is not None and data.actions.n <= 32:
        return np.eye(data.actions.n)[data.action]
    return data.log.action.reshape(data.steps, -1)


def _is_real_gain(least: Array, left: Array) -> bool:
    """Whether squared errors fall by much, and by more than chance, in any column."""
    gains = least - left
    is_large = gains.mean(axis=0) > np.maximum(_OF_THE_ERROR * least.mean(axis=0), _OF_THE_CHANGE)
    return bool((is_large & _is_beyond_chance(gains)).any())


def _by_counting(data: PreparedLog, lags: range) -> int:
    """Each step is predicted from all the others, with and without one earlier step."""
    assert data.states is not None and data.action is not None
    steps = np.flatnonzero(~data.log.truncated)[:_STEPS]  # a cut step's outcome may be filled in
    if not len(steps):
        return 0
    seen, found = numbered(data.observations), 0
    known, outcome = _counted(data, steps, seen)
    for count, lag in enumerate(lags, 1):
        earlier, exists = (each[steps] for each in data.earlier(lag))
        action = (data.action[earlier] + 1) * exists
        richer = [numbered(known, action)]
        richer.append(numbered(richer[0], seen[earlier]))
        if any(_predicts_better(each, known, outcome) for each in richer):
            known, found = richer[1], count
    return found


def _predicts_better(richer: Array, known: Array, outcome: Array) -> bool:
    def others(*columns: Array) -> Array:
        keys = numbered(*columns)
        return np.asarray(np.bincount(keys)[keys] - 1.0)

    plain = others(known, outcome) / np.maximum(others(known), 1)
    informed = (others(richer, outcome) + _SHRINKAGE * plain) / (others(richer) + _SHRINKAGE)
    gains = np.log(informed[plain > 0] / plain[plain > 0])
    return bool(_is_beyond_chance(gains, margin=1))


def _is_beyond_chance(gains: Array, margin: float = 0) -> Array:
    """For each column of gains by step. A few huge ones do not pass."""
    return np.asarray(gains.sum(axis=0) > _SIGMAS * np.linalg.norm(gains, axis=0) + margin)


def _by_regression(data: PreparedLog, lags: range, steps: Array, errors: Array) -> int:
    steps, errors = steps[:_STEPS], errors[:_STEPS].astype(float)
    is_late = data.time[steps] >= min(lags[-1], np.quantile(data.time, 0.5))
    is_late &= ~data.log.truncated[steps]
    steps, errors = steps[is_late], errors[is_late]
    if len(steps) < 500 or not errors.size:
        return 0
    action = _actions(data)
    obs = data.scaled[:, : data.observations[0].size]
    later = action[steps].astype(float)
    inputs = [np.ones((len(steps), 1)), data.scaled[steps], later, later**2]
    least, found = _unexplained(inputs, errors), 0
    for count, lag in enumerate(lags, 1):
        earlier = data.earlier(lag)[0][steps]
        # A change of action often has a price, which no sum of the two actions shows.
        inputs += [obs[earlier], action[earlier], (later - action[earlier]) ** 2]
        later = action[earlier].astype(float)
        # Against the best fit so far: outliers can spoil one, and the next would seem to gain.
        left = _unexplained(inputs, errors)
        if _is_real_gain(least, left):
            found = count
        least = np.where(left.sum(axis=0) < least.sum(axis=0), left, least)
    return found


def _unexplained(inputs: list[Array], errors: Array) -> Array:
    """The squared errors that a linear fit on one half of the steps leaves on the other."""
    x, half = np.hstack(inputs).astype(float), len(errors) // 2
    weights = np.linalg.lstsq(x[:half].T @ x[:half], x[:half].T @ errors[:half], rcond=1e-12)[0]
    return np.asarray((errors[half:] - x[half:] @ weights) ** 2)
