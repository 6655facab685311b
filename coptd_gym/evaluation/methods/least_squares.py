"""Sums of reward under a linear model of one step, corrected by the state ratio.

Values move backwards through the step, which is LSTD. Visits move forwards through it, which is
COP-TD's fixed point. The tabular and the linear method differ only in their `StepModel`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import Measurement, weighted_sum
from coptd_gym.evaluation.methods.interface import Fit, completed
from coptd_gym.evaluation.score import doubly_robust, traced_weights
from coptd_gym.logs.prepared import PreparedLog

# Each reported quantity is one total, or one over another.
_EPISODIC = {
    "discounted_return": ("discounted",),
    "episode_return": ("episode",),
    "average_reward": ("episode", "length"),
}
_ENDLESS: dict[str, tuple[str, ...]] = {"average_reward": ("long_run",)}
_SPANS = 8  # Weights are averaged within this many spans of an episode's time, to save memory.
_LONGEST_EXACT, _STAGES = 5000, 64  # A longer time limit is solved in this many stages, for speed.
_STAGING_ERROR = 0.005  # The stages' random lengths move a sum by at most about this share.
_EXTINCT, _EXTINCTION_ERROR = 1e-9, 1e-7  # This share of episodes is left out, and of the value.
_ALMOST_ONE = 1 - 1e-9  # A discount of exactly 1 would make the equations singular.


class Solution(NamedTuple):
    """A total, and the weights whose residuals `r + γ V′ − Q` tell its error.

    `q`, `next_q` and `visits` have a column for each span of time.
    """

    value: float
    q: Array
    next_q: Array
    visits: Array
    gamma: float
    signal: int  # This is the column of `step_rewards` that r is.
    from_reset: bool
    inexact: float = 0.0  # The solve itself may be off by this share of the value.
    offset: float = 0.0  # This is added to every r.


class Predictions(NamedTuple):
    """For some steps, with a column for each set of weights."""

    q: Array  # of the action taken
    v: Array
    next_v: Array  # 0 after a termination
    ratio: Array  # the step's share of the target's visits


class StepModel:
    step: Any
    rewards: Array  # These weights predict each column of `step_rewards`.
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

    def measured(
        self,
        solution: Solution,
        errors: Array,
        weights: Array,
        score: Callable[[Array], Measurement],
    ) -> Measurement:
        """A solution's total, from the weights W and the weighted residuals W δ.

        Both have an entry for each step, or for each kind of step. `score` is the doubly robust
        estimate from weighted residuals.
        """
        return score(errors)


def step_rewards(data: PreparedLog, steps: Array | slice) -> Array:
    """For some steps: the reward, each outcome, and 1 for counting the steps."""
    signals = data.markov.increments[steps]
    return np.column_stack([signals, np.ones(len(signals))])


def solve_all(model: StepModel, data: PreparedLog, gamma: float) -> dict[str, Solution]:
    """The totals by name. Where no episode ends, there is only the long run."""
    if not data.episodes:
        return {name: _long_run(model, k) for k, name in enumerate(["long_run", *data.outcomes])}
    limit = data.time_limit
    episode, *outcomes, length = _discounted(model, 1.0) if limit is None else _within(model, limit)
    sums = (
        _discounted(model, gamma) if data.horizon is None else _within(model, data.horizon, gamma)
    )
    totals = dict(zip(data.outcomes, outcomes, strict=True))
    return {"discounted": sums[0], "episode": episode, **totals, "length": length}


def _discounted(model: StepModel, gamma: float) -> list[Solution]:
    """The discounted sums of rewards and of steps."""
    inexact, gamma = _EXTINCTION_ERROR * (gamma > _ALMOST_ONE), min(gamma, _ALMOST_ONE)
    solve = model.solver(gamma)
    q, visits = solve(model.rewards), solve(model.start, transposed=True)[:, None]
    return [
        Solution(
            float(model.start @ q[:, k]), q[:, [k]], q[:, [k]], visits, gamma, k, True, inexact
        )
        for k in range(model.rewards.shape[1])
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
            k,
            True,
            inexact,
        )
        for k in range(model.rewards.shape[1])
    ]


def _long_run(model: StepModel, signal: int) -> Solution:
    visits = model.long_run()
    average = float(visits @ model.rewards[:, signal])
    q = model.solver(1 - 1e-7)(model.rewards[:, signal] - average * model.rewards[:, -1])
    q = (q - (visits @ q) * model.unit)[:, None]
    return Solution(average, q, q, visits[:, None], 1.0, signal, False, offset=-average)


@np.errstate(all="ignore")  # An unstable fit overflows, and its caller sets it aside.
def fit(
    model: StepModel, data: PreparedLog, gamma: float, rho: Array | None = None, beta: float = 0.0
) -> Fit:
    """With `rho` and `beta`, the weights look back along real products of ρ."""
    solutions = solve_all(model, data, gamma)
    errors, weights, values, first = _residuals(model, data, rho, list(solutions.values()), beta)
    totals, kind = {}, slice(None) if model.alike is None else model.alike[0]
    for k, (name, solution) in enumerate(solutions.items()):
        starts = data.resets if solution.from_reset else data.resets[:1]
        # The values are averaged over spans of time, so the solve itself gives their exact mean.
        at_starts = values[k][kind][starts]
        at_starts += solution.value - at_starts.mean()
        score = functools.partial(doubly_robust, at_starts, data.block[starts], blocks=data.block)
        total = model.measured(solution, errors[k], weights[k], score)
        totals[name] = total._replace(bias=total.bias + solution.inexact * abs(total.value))
    uncorrected = {name: solution.value for name, solution in solutions.items()}
    for name, start in zip(data.outcomes, data.markov.starts[1:], strict=True):
        uncorrected[name] += start
    shares, first = weights[-1][kind], first[:, kind]
    residual = float(np.mean(first[4] ** 2 * model.weight))
    return Fit(
        completed(totals, data), uncorrected, first[0], shares / shares.sum(), first[1:4], residual
    )


def _residuals(
    model: StepModel, data: PreparedLog, rho: Array | None, solutions: list[Solution], beta: float
) -> tuple[Array, ...]:
    """W δ, W and V with a row for each solution, and then W, Q, V, V′ and δ of the first one."""
    q, next_q, visits = (
        np.hstack([getattr(each, name) for each in solutions]) for name in ("q", "next_q", "visits")
    )
    widths = [each.q.shape[1] for each in solutions]
    firsts = np.cumsum([0, *widths[:-1]])
    gamma = np.repeat([each.gamma for each in solutions], widths)
    signal = np.repeat([each.signal for each in solutions], widths)
    offset = np.repeat([each.offset for each in solutions], widths)
    entering, trace = np.zeros((2, len(gamma)))
    entering[firsts] = 1 / (len(data.first_steps) if solutions[0].from_reset else data.steps)
    w = model.ratio_weights(visits)
    examples = None if model.alike is None else model.alike[1]
    count = data.steps if examples is None else len(examples)
    (errors, weights, values), first = np.empty((3, len(solutions), count)), np.empty((5, count))
    for part in data.parts(count):
        found = model.predict(part, q, next_q, w)
        reward = step_rewards(data, part if examples is None else examples[part])[:, signal]
        delta = reward + offset + gamma * found.next_v - found.q
        first[:, part] = [
            each[:, 0] for each in (found.ratio, found.q, found.v, found.next_v, delta)
        ]
        ratio = found.ratio
        weights[:, part] = np.add.reduceat(ratio, firsts, axis=1).T
        if beta and rho is not None:
            given = ratio, rho[part], data.start[part], np.diag(gamma), entering, beta, trace
            ratio = (1 - beta) * ratio + beta * traced_weights(*given)
        errors[:, part] = np.add.reduceat(ratio * delta, firsts, axis=1).T
        values[:, part] = found.v[:, firsts].T
    return errors, weights, values, first


def quantities_of(fits: list[Fit], data: PreparedLog, gamma: float) -> dict[str, Measurement]:
    formulas = (_EPISODIC if data.episodes else _ENDLESS) | {
        name: (name,) for name in data.outcomes
    }
    return {name: _combined(fits, data, gamma, formula) for name, formula in formulas.items()}


def count_sane(fits: list[Fit], data: PreparedLog, gamma: float) -> int:
    """How many fits can be used for the quantity that has the fewest."""
    formulas = (_EPISODIC if data.episodes else _ENDLESS).values()
    return min(sum(_is_sane(each, data, gamma, formula) for each in fits) for formula in formulas)


def _limits(data: PreparedLog, gamma: float, total: str) -> tuple[float, float]:
    """What a total can be, given the rewards seen."""
    signal = data.signals[:, 1 + data.outcomes.index(total) if total in data.outcomes else 0]
    low, high = float(signal.min()), float(signal.max())
    steps = min(1 / max(1 - gamma, 1e-9) if total == "discounted" else data.time_limit or 1e9, 1e9)
    if total == "long_run" or not data.episodes:
        return low, high
    if total == "length":
        return 1.0, steps
    return min(low, low * steps), max(high, high * steps)


def _is_sane(each: Fit, data: PreparedLog, gamma: float, formula: tuple[str, ...]) -> bool:
    """Off-policy least squares can be unstable, which shows as an impossible total."""
    for total in formula:
        low, high = _limits(data, gamma, total)
        slack = 0.05 * (high - low) + 1e-3 * max(abs(low), abs(high)) + 1e-12
        values = (each.uncorrected[total], each.totals[total].value)
        least = 0 if total == "length" else low - slack
        if not all(least <= value <= high + slack for value in values):
            return False
        if not each.totals[total].sampling_half_width() <= high - low + slack:
            return False
    return True


def best_fit(fits: list[Fit], data: PreparedLog, gamma: float) -> Fit:
    return min(
        fits,
        key=lambda each: (
            not _is_sane(each, data, gamma, tuple(each.totals.keys() - set(data.outcomes))),
            each.residual,
        ),
    )


def _with_and_without_correction(each: Fit, formula: tuple[str, ...]) -> Iterator[Measurement]:
    """A quantity with the correction, and then without it."""
    plain = {name: each.totals[name]._replace(value=each.uncorrected[name]) for name in formula}
    for totals in (each.totals, plain):
        first, *divisor = (totals[name] for name in formula)
        yield first.over(divisor[0]) if divisor else first


def _combined(
    fits: list[Fit], data: PreparedLog, gamma: float, formula: tuple[str, ...]
) -> Measurement:
    sane = [each for each in fits if _is_sane(each, data, gamma, formula)]
    limits = _limits(data, gamma, formula[0] if len(formula) == 1 else "long_run")
    if not sane:
        with np.errstate(all="ignore"):
            guess = np.nan_to_num(next(_with_and_without_correction(fits[0], formula)).value)
        return Measurement(
            float(np.clip(guess, *limits)), np.zeros(data.block.max() + 1), 0, np.inf
        )
    corrected, plain = zip(
        *(_with_and_without_correction(each, formula) for each in sane), strict=True
    )
    # A fit counts for less if its residuals are large, or if it is far noisier than another.
    noise = np.array([each.sampling_half_width() for each in corrected])
    residuals = np.array([each.residual for each in sane]) + 1e-300
    costs = residuals * np.maximum(noise, 4 * noise.min()) ** 2
    weights = 1 / (costs + 1e-9 * costs.max() + 1e-300)
    weights /= weights.sum()
    mean = weighted_sum(list(corrected), weights)
    # So does its disagreement, some of which is then its own fault and no evidence of bias.
    distances = np.abs(
        [[each.value - mean.value for each in readings] for readings in (corrected, plain)]
    )
    own_noise = np.maximum(noise - 2 * noise.min(), 0)
    disagreement = (distances - own_noise) * np.sqrt(residuals.min() / residuals)
    return mean._replace(
        value=float(np.clip(mean.value, *limits)), bias=mean.bias + max(0.0, disagreement.max())
    )
