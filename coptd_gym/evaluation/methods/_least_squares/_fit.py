"""One model's answers, corrected and given error terms by a second pass over the log.

The error of each total is Σ W δ over the steps, where W is the step's share of the target's visits
and δ its residual. Least squares makes that sum zero for the model's own W. Mixing in real products
of ρ, as COP-TD does with β, makes it a correction for what the features miss.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.evaluation.data import Measurement, PreparedLog
from coptd_gym.evaluation.methods._least_squares._model import Solution, StepModel
from coptd_gym.evaluation.methods._least_squares._solutions import solve_all


class Fit(NamedTuple):
    totals: dict[str, Measurement]
    uncorrected: dict[str, float]
    residual: float  # the mean of δ²
    shares: Array  # each step's share of the target's long-run visits
    main: Array  # by step, for the first total: the weight W, then Q, V and V′


class _Residuals(NamedTuple):
    """Each has a row for every solution, and a column for every step or episode start."""

    errors: Array  # W δ
    weights: Array  # W
    start_values: Array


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
    totals = {}
    for (name, solution), errors, weights, starts in zip(
        solutions.items(), *residuals, strict=True
    ):
        total = model.measured(solution, errors, weights)
        terms = data.by_block(total.errors - total.errors.mean())
        if solution.from_reset:
            terms += data.start_terms(
                starts[np.searchsorted(data.first_steps, data.resets)], data.resets
            )
        bias = total.bias + solution.inexact * abs(total.value)
        totals[name] = Measurement(total.value, terms, total.extra_variance, bias, total.shifts)
    uncorrected = {name: solution.value for name, solution in solutions.items()}
    shares = residuals.weights[-1] / residuals.weights[-1].sum()
    return Fit(totals, uncorrected, float(np.mean(delta**2 * model.weight)), shares, main)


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
    errors, weights = (np.empty((len(solutions), data.steps)) for _ in range(2))
    main, main_delta, start_values = np.empty((4, data.steps)), np.empty(data.steps), []
    for part in data.parts():
        found = model.predict(part, q, next_q, w)
        paid = data.log.reward[part, None] * per_reward + per_step
        delta = paid + gamma * found.next_v - found.q
        main[:, part] = [each[:, 0] for each in (found.ratio, found.q, found.v, found.next_v)]
        main_delta[part] = delta[:, 0]
        weights[:, part] = np.add.reduceat(found.ratio, firsts, axis=1).T
        ratio = np.ascontiguousarray(found.ratio)
        if beta and rho is not None:
            _look_back(ratio, rho[part], data.start[part], beta, gamma, entering, carried)
        errors[:, part] = np.add.reduceat(ratio * delta, firsts, axis=1).T
        start_values.append(found.v[data.start[part]][:, firsts])
    return _Residuals(errors, weights, np.concatenate(start_values).T), main, main_delta
