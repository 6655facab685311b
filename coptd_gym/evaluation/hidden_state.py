"""Whether earlier steps predict what the present observation and action cannot."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.findings import Finding

MOST_LAGS = 4
_STEPS = 60_000
_SIGMAS = 4.0
_SHRINKAGE = 10.0  # imagined steps on which the past makes no difference
_FEW_REWARDS = 16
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


def hidden_state(history: int) -> Finding:
    return Finding(
        "hidden_state",
        "The observation is not the whole state: earlier steps predict what happens next. The "
        f"interval is widened to hold the answer with history={history}, which adds that many "
        "steps to the state. Pass that, or add what is missing to the observation.",
    )


def _by_counting(data: PreparedLog, lags: range) -> int:
    """Each step is predicted from all the others, with and without one earlier step."""
    assert data.states is not None and data.action is not None
    steps = np.flatnonzero(~data.log.truncated)[:_STEPS]  # a cut step's outcome may be filled in
    if not len(steps):
        return 0
    seen, reward = numbered(data.observations), data.log.reward[steps]
    if len(np.unique(reward)) > _FEW_REWARDS:
        reward = np.searchsorted(np.quantile(reward, [0.25, 0.5, 0.75]), reward)
    outcome = numbered(np.where(data.log.terminated[steps], -1, seen[data.after[steps]]), reward)
    known, found = numbered(data.states[steps], data.action[steps]), 0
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
    action = data.log.action.reshape(data.steps, -1)
    if data.actions is not None and data.action is not None and data.actions.n <= 32:
        action = np.eye(data.actions.n)[data.action]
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
        gains = least - left
        is_large = gains.mean(axis=0) > np.maximum(
            _OF_THE_ERROR * least.mean(axis=0), _OF_THE_CHANGE
        )
        if (is_large & _is_beyond_chance(gains)).any():
            found = count
        least = np.where(gains.sum(axis=0) > 0, left, least)
    return found


def _unexplained(inputs: list[Array], errors: Array) -> Array:
    """The squared errors that a linear fit on one half of the steps leaves on the other."""
    x, half = np.hstack(inputs).astype(float), len(errors) // 2
    weights = np.linalg.lstsq(x[:half].T @ x[:half], x[:half].T @ errors[:half], rcond=1e-12)[0]
    return np.asarray((errors[half:] - x[half:] @ weights) ** 2)
