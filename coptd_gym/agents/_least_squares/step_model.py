"""Sums of reward under a model: discounted, over an episode, and in the long run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.logs.prepared import PreparedLog

_SPANS = 8  # of an episode's time, within which weights are averaged for the error terms
_LONGEST_EXACT, _STAGES = 5000, 64
_STAGING_ERROR = 0.005
_EXTINCT, _EXTINCTION_ERROR = 1e-9, 1e-7  # the share of episodes left out, and of the value
_ALMOST_ONE = 1 - 1e-9


_REWARD, _COUNT = (1.0, 0.0), (0.0, 1.0)


class Total(NamedTuple):
    value: float
    errors: Array  # by step, or by kind of step
    extra_variance: float = 0.0
    bias: float = 0.0
    shifts: Mapping[str, float] = {}


class Solution(NamedTuple):
    """A total, and the weights whose residuals `paid + γ V′ − Q` tell its error.

    `q`, `next_q` and `visits` have a column for each span of time.
    """

    value: float
    q: Array
    next_q: Array
    visits: Array
    gamma: float
    pays: tuple[float, float]  # paid = pays[0] · reward + pays[1]
    from_reset: bool
    inexact: float = 0.0  # the share of the value by which the solve itself may be off


class Predictions(NamedTuple):
    """For some steps, with a column for each set of weights."""

    q: Array  # of the action taken
    v: Array
    next_v: Array  # 0 after a termination
    ratio: Array  # the step's share of the target's visits


class StepModel:
    step: Any
    rewards: Array  # two columns: the reward, and 1 for counting steps
    start: Array
    unit: Array  # the weights at which every value is 1
    weight: Array | float = 1.0  # of each step in the fit
    # Where many steps are alike, one of each kind is worked on: each step's kind, and those steps.
    alike: tuple[Array, Array] | None = None

    def solver(self, gamma: float) -> Callable[..., Array]:
        """Solves (I − γ · step) x = b, or its transpose."""
        raise NotImplementedError

    def long_run(self) -> Array:
        """The target's long-run visits."""
        raise NotImplementedError

    def ratio_weights(self, visits: Array) -> Array:
        raise NotImplementedError

    def predict(self, part: Any, q: Array, next_q: Array, w: Array) -> Predictions:
        raise NotImplementedError

    def measured(self, solution: Solution, errors: Array, weights: Array) -> Total:
        """A solution's total, given the weight W and the weighted residual W δ of each step, or of
        each kind of step.
        """
        raise NotImplementedError


def solve_all(model: StepModel, data: PreparedLog, gamma: float) -> dict[str, Solution]:
    """The totals by name. Where no episode ends, there is only the long run."""
    if not data.episodes:
        return {"long_run": _long_run(model)}
    limit = data.time_limit
    episode, length = _discounted(model, 1.0) if limit is None else _within(model, limit)
    sums = (
        _discounted(model, gamma) if data.horizon is None else _within(model, data.horizon, gamma)
    )
    return {"discounted": sums[0], "episode": episode, "length": length}


def _discounted(model: StepModel, gamma: float) -> list[Solution]:
    """The discounted sums of rewards and of steps."""
    inexact, gamma = _EXTINCTION_ERROR * (gamma > _ALMOST_ONE), min(gamma, _ALMOST_ONE)
    solve = model.solver(gamma)
    q, visits = solve(model.rewards), solve(model.start, transposed=True)[:, None]
    return [
        Solution(
            float(model.start @ q[:, k]), q[:, [k]], q[:, [k]], visits, gamma, pays, True, inexact
        )
        for k, pays in enumerate((_REWARD, _COUNT))
    ]


def _within(model: StepModel, limit: int, gamma: float = 1.0) -> list[Solution]:
    """The sums of rewards and of steps, over at most `limit` steps.

    A long limit is cut into stages of random length with that total on average, each one solve.
    """
    stages = limit if limit <= _LONGEST_EXACT else _STAGES
    stay, spans, forwards = 1 - stages / limit, min(_SPANS, stages), model.step.T
    solve = model.solver(gamma * stay) if stay else lambda b, transposed=False: b
    visits, here = np.zeros((spans, len(model.start))), model.start
    alive: list[float] = []
    while len(alive) < stages and _EXTINCT < np.abs(here).sum() < np.inf:
        here = solve(here, transposed=True)
        visits[len(alive) * spans // stages] += here
        alive.append(abs(float(here @ model.unit)))
        here = gamma * (1 - stay) * (forwards @ here)
    span = np.arange(len(alive)) * spans // stages
    shares = np.array(alive) / np.bincount(span, alive)[span]
    q, next_q = np.zeros((2, spans, *model.rewards.shape))
    values = np.zeros_like(model.rewards)
    for time in reversed(range(len(alive))):
        later = (1 - stay) * values
        values = solve(model.rewards + gamma * (model.step @ later))
        q[span[time]] += shares[time] * values
        next_q[span[time]] += shares[time] * (later + stay * values)
    used, inexact = span[-1] + 1, _STAGING_ERROR if stay else 0.0
    if len(alive) < stages:
        inexact = _EXTINCTION_ERROR
    return [
        Solution(
            float(model.start @ values[:, k]),
            q[:used, :, k].T,
            next_q[:used, :, k].T,
            visits[:used].T,
            gamma,
            pays,
            True,
            inexact,
        )
        for k, pays in enumerate((_REWARD, _COUNT))
    ]


def _long_run(model: StepModel) -> Solution:
    visits = model.long_run()
    average = float(visits @ model.rewards[:, 0])
    q = model.solver(1 - 1e-7)(model.rewards @ [1, -average])
    q = (q - (visits @ q) * model.unit)[:, None]
    return Solution(average, q, q, visits[:, None], 1.0, (1.0, -average), False)
