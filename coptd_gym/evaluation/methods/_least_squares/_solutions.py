"""Sums of reward under a model: discounted, over an episode, and in the long run."""

import numpy as np

from coptd_gym.evaluation.data import PreparedLog
from coptd_gym.evaluation.methods._least_squares._model import Solution, StepModel

_SPANS = 8  # of an episode's time, within which weights are averaged for the error terms
_EXTINCT = 1e-9
_ALMOST_ONE = 1 - 1e-9


_REWARD, _COUNT = (1.0, 0.0), (0.0, 1.0)


def solve_all(model: StepModel, data: PreparedLog, gamma: float) -> dict[str, Solution]:
    """The totals by name. Where no episode ends, there is only the long run."""
    if not data.episodes:
        return {"long_run": _long_run(model)}
    limit = data.time_limit
    episode, length = _discounted(model, 1.0) if limit is None else _within(model, limit)
    return {"discounted": _discounted(model, gamma)[0], "episode": episode, "length": length}


def _discounted(model: StepModel, gamma: float) -> list[Solution]:
    """Of rewards, and of steps."""
    gamma = min(gamma, _ALMOST_ONE)
    solve = model.solver(gamma)
    q, visits = solve(model.rewards), solve(model.start, transposed=True)[:, None]
    return [
        Solution(float(model.start @ q[:, k]), q[:, [k]], q[:, [k]], visits, gamma, pays, True)
        for k, pays in enumerate((_REWARD, _COUNT))
    ]


def _within(model: StepModel, limit: int) -> list[Solution]:
    """Of rewards, and of steps, over at most `limit` steps."""
    spans, forwards = min(_SPANS, limit), model.step.T
    visits, here = np.zeros((spans, len(model.start))), model.start
    alive: list[float] = []
    while len(alive) < limit and _EXTINCT < np.abs(here).sum() < np.inf:
        visits[len(alive) * spans // limit] += here
        alive.append(abs(float(here @ model.unit)))
        here = forwards @ here
    span = np.arange(len(alive)) * spans // limit
    shares = np.array(alive) / np.bincount(span, alive)[span]
    q, next_q = np.zeros((2, spans, *model.rewards.shape))
    values = np.zeros_like(model.rewards)
    for time in reversed(range(len(alive))):
        next_q[span[time]] += shares[time] * values
        values = model.rewards + model.step @ values
        q[span[time]] += shares[time] * values
    used = span[-1] + 1
    return [
        Solution(
            float(model.start @ values[:, k]),
            q[:used, :, k].T,
            next_q[:used, :, k].T,
            visits[:used].T,
            1.0,
            pays,
            True,
        )
        for k, pays in enumerate((_REWARD, _COUNT))
    ]


def _long_run(model: StepModel) -> Solution:
    visits = model.long_run()
    average = float(visits @ model.rewards[:, 0])
    q = model.solver(1 - 1e-7)(model.rewards @ [1, -average])
    q = (q - (visits @ q) * model.unit)[:, None]
    return Solution(average, q, q, visits[:, None], 1.0, (1.0, -average), False)
