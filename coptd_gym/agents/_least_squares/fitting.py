"""Solving a model of one step, and correcting its totals with the state ratio."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import kernel
from coptd_gym.agents._least_squares.step_model import Solution, StepModel, solve_all
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.findings import Finding
from coptd_gym.reports.intervals import Measurement, weighted_sum
from coptd_gym.reports.results import MethodResult

# Each reported quantity is one total, or one over another.
_EPISODIC = {
    "discounted_return": ("discounted",),
    "episode_return": ("episode",),
    "average_reward": ("episode", "length"),
}
_ENDLESS: dict[str, tuple[str, ...]] = {"average_reward": ("long_run",)}


class Fit(NamedTuple):
    totals: dict[str, Measurement]
    uncorrected: dict[str, float]
    residual: float  # the mean of δ²
    shares: Array  # each step's share of the target's long-run visits
    main: Array  # by step, for the first total: the weight W, then Q, V and V′


class _Residuals(NamedTuple):
    """Each has a row for every solution, and a column for every step or kind of step."""

    errors: Array  # W δ
    weights: Array  # W
    values: Array  # V


@kernel
def _look_back(
    w: Array, rho: Array, start: Array, beta: float, gamma: Array, entering: Array, carried: Array
) -> None:
    """W ← (1 − β) W + β ρ γ W_{t−1}, in place. In a first step, γ W_{t−1} is `entering`."""
    for t in range(len(w)):
        for c in range(len(carried)):
            before = entering[c] if start[t] else gamma[c] * carried[c]
            w[t, c] = carried[c] = (1 - beta) * w[t, c] + beta * rho[t] * before


@np.errstate(all="ignore")  # an unstable fit overflows; its caller sets it aside
def fit(
    model: StepModel, data: PreparedLog, gamma: float, rho: Array | None = None, beta: float = 0.0
) -> Fit:
    """With `rho` and `beta`, the weights look back along real products of ρ."""
    solutions = solve_all(model, data, gamma)
    residuals, main, delta = _residual_pass(model, data, rho, list(solutions.values()), beta)
    totals, of_step = {}, slice(None) if model.alike is None else model.alike[0]
    for (name, solution), errors, weights, values in zip(
        solutions.items(), *residuals, strict=True
    ):
        total = model.measured(solution, errors, weights)
        errors = total.errors[of_step]
        terms = data.by_block(errors - errors.mean())
        if solution.from_reset:
            terms += data.start_terms(values[of_step][data.resets], data.resets)
        bias = total.bias + solution.inexact * abs(total.value)
        totals[name] = Measurement(total.value, terms, total.extra_variance, bias, total.shifts)
    uncorrected = {name: solution.value for name, solution in solutions.items()}
    weights, residual = residuals.weights[-1][of_step], np.mean((delta**2)[of_step] * model.weight)
    return Fit(
        totals,
        uncorrected,
        float(residual),
        weights / weights.sum(),
        main if model.alike is None else main.take(model.alike[0], axis=1),
    )


def _residual_pass(
    model: StepModel, data: PreparedLog, rho: Array | None, solutions: list[Solution], beta: float
) -> tuple[_Residuals, Array, Array]:
    """Also `Fit.main`, and the first solution's δ."""
    q, next_q, visits = (
        np.hstack([getattr(each, name) for each in solutions]) for name in ("q", "next_q", "visits")
    )
    widths = [each.q.shape[1] for each in solutions]
    firsts = np.cumsum([0, *widths[:-1]])
    gamma = np.repeat([each.gamma for each in solutions], widths)
    per_reward, per_step = np.repeat([each.pays for each in solutions], widths, axis=0).T
    entering, carried = np.zeros((2, len(gamma)))
    entering[firsts] = 1 / (len(data.first_steps) if solutions[0].from_reset else data.steps)
    w = model.ratio_weights(visits)
    examples = None if model.alike is None else model.alike[1]
    count = data.steps if examples is None else len(examples)
    errors, weights, values = np.empty((3, len(solutions), count))
    main, main_delta = np.empty((4, count)), np.empty(count)
    for part in data.parts(count):
        found = model.predict(part, q, next_q, w)
        paid = (
            data.log.reward[part if examples is None else examples[part], None] * per_reward
            + per_step
        )
        delta = paid + gamma * found.next_v - found.q
        main[:, part] = [each[:, 0] for each in (found.ratio, found.q, found.v, found.next_v)]
        main_delta[part] = delta[:, 0]
        weights[:, part] = np.add.reduceat(found.ratio, firsts, axis=1).T
        ratio = np.ascontiguousarray(found.ratio)
        if beta and rho is not None:
            _look_back(ratio, rho[part], data.start[part], beta, gamma, entering, carried)
        errors[:, part] = np.add.reduceat(ratio * delta, firsts, axis=1).T
        values[:, part] = found.v[:, firsts].T
    return _Residuals(errors, weights, values), main, main_delta


def quantities_of(fits: list[Fit], data: PreparedLog, gamma: float) -> dict[str, Measurement]:
    formulas = _EPISODIC if data.episodes else _ENDLESS
    return {name: _combined(fits, data, gamma, formula) for name, formula in formulas.items()}


def count_sane(fits: list[Fit], data: PreparedLog, gamma: float) -> int:
    """How many fits can be used for the quantity that has the fewest."""
    formulas = (_EPISODIC if data.episodes else _ENDLESS).values()
    return min(sum(_is_sane(each, data, gamma, formula) for each in fits) for formula in formulas)


def _limits(data: PreparedLog, gamma: float, total: str) -> tuple[float, float]:
    """What a total can be, given the rewards seen."""
    low, high = float(data.log.reward.min()), float(data.log.reward.max())
    steps = min(1 / max(1 - gamma, 1e-9) if total == "discounted" else data.time_limit or 1e9, 1e9)
    if total == "long_run":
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
        if not each.totals[total].noise() <= high - low + slack:
            return False
    return True


def best_fit(fits: list[Fit], data: PreparedLog, gamma: float) -> Fit:
    return min(
        fits, key=lambda each: (not _is_sane(each, data, gamma, tuple(each.totals)), each.residual)
    )


def _readings(each: Fit, formula: tuple[str, ...]) -> Iterator[Measurement]:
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
            guess = np.nan_to_num(next(_readings(fits[0], formula)).value)
        return Measurement(
            float(np.clip(guess, *limits)), np.zeros(data.block.max() + 1), 0, np.inf
        )
    corrected, plain = zip(*(_readings(each, formula) for each in sane), strict=True)
    # A fit counts for less if its residuals are large, or if it is far noisier than another.
    noise = np.array([each.noise() for each in corrected])
    residuals = np.array([each.residual for each in sane]) + 1e-300
    costs = residuals * np.maximum(noise, 4 * noise.min()) ** 2
    weights = 1 / (costs + 1e-9 * costs.max() + 1e-300)
    weights /= weights.sum()
    mean = weighted_sum(list(corrected), weights)
    # So does its dissent, some of which is then its own fault and no evidence of bias.
    distances = np.abs(
        [[each.value - mean.value for each in readings] for readings in (corrected, plain)]
    )
    own_noise = np.maximum(noise - 2 * noise.min(), 0)
    dissent = (distances - own_noise) * np.sqrt(residuals.min() / residuals)
    return mean._replace(
        value=float(np.clip(mean.value, *limits)), bias=mean.bias + max(0.0, dissent.max())
    )


def result_of(
    best: Fit,
    quantities: dict[str, Measurement],
    behavior: dict[str, Measurement],
    findings: list[Finding],
) -> MethodResult:
    length = best.uncorrected.get("length", float("inf"))
    return MethodResult(
        quantities,
        behavior,
        best.main[0],
        best.shares,
        best.residual,
        length,
        findings,
        best.main[1:],
    )


def look_back_rate(rho: Array) -> float:
    """β. Looking back multiplies the weights' variance by β² E[ρ²] a step, which must
    stay below 1.
    """
    return min(0.9, float(np.sqrt(0.85 / max(np.mean(rho**2), 1))))
