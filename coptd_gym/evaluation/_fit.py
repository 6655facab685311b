"""One model's answers, corrected and given error terms by a second pass over the log.

The error of each total is Σ W δ over the steps, where W is the step's share of the target's visits
and δ its residual. Least squares makes that sum zero for the model's own W. Mixing in real products
of ρ, as COP-TD does with β, makes it a correction for what the features miss.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.evaluation._data import Data
from coptd_gym.evaluation._intervals import Uncertain
from coptd_gym.evaluation._models import FeatureModel, Model, TableModel
from coptd_gym.evaluation._ratios import Ratios
from coptd_gym.evaluation._solutions import Solution, solve_all


class Fit(NamedTuple):
    totals: dict[str, Uncertain]
    uncorrected: dict[str, float]
    residual: float  # the mean of δ²
    shares: Array  # each step's share of the target's long-run visits
    main: Array  # by step, for the first total: the weight W, then Q, V and V′
    unknown: float  # the chance that the target meets a state and action that the log lacks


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
def fit(model: Model, data: Data, ratios: Ratios, gamma: float, beta: float) -> Fit:
    solutions = solve_all(model, data, gamma)
    residuals, main, delta = _residual_pass(model, data, ratios, list(solutions.values()), beta)
    totals, unknown = {}, 0.0
    for (name, solution), errors, weights, starts in zip(
        solutions.items(), *residuals, strict=True
    ):
        value, hidden, bias = solution.value + errors.sum(), 0.0, 0.0
        if isinstance(model, TableModel):
            value, hidden = solution.value, _unseen_variance(model, errors, weights)
            # Residuals around a mean of n outcomes are too small by √((n − 1) / n).
            errors = errors * np.sqrt(model.counts / np.maximum(model.counts - 1, 1))[model.pair]
            chance, bias = _gaps_in_table(model, solution, data)
            unknown = max(unknown, chance)
        errors = errors - errors.mean()
        if solution.from_reset and len(starts) > 1:
            errors[data.first_steps] += (starts - starts.mean()) / np.sqrt(
                len(starts) * (len(starts) - 1)
            )
        totals[name] = Uncertain(value, np.bincount(data.block, errors), hidden, bias)
    residual = np.mean(delta**2 * (model.weight if isinstance(model, FeatureModel) else 1.0))
    uncorrected = {name: solution.value for name, solution in solutions.items()}
    shares = residuals.weights[-1] / residuals.weights[-1].sum()
    return Fit(totals, uncorrected, float(residual), shares, main, unknown)


def _residual_pass(
    model: Model, data: Data, ratios: Ratios, solutions: list[Solution], beta: float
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
        if beta:
            _look_back(ratio, ratios.rho[part], data.start[part], beta, gamma, entering, carried)
        errors[:, part] = np.add.reduceat(ratio * delta, firsts, axis=1).T
        start_values.append(found.v[data.start[part]][:, firsts])
    return _Residuals(errors, weights, np.concatenate(start_values).T), main, main_delta


def _unseen_variance(model: TableModel, errors: Array, weights: Array) -> float:
    """A few outcomes can all agree by chance, so each pair gets one more, of typical noise."""
    noise, stake = (np.bincount(model.pair, each**2) for each in (errors, weights))
    shown = (stake * (1 - 1 / model.counts)).sum()
    return float(noise.sum() / shown * (stake / model.counts).sum()) if shown > 0 else 0.0


def _gaps_in_table(model: TableModel, solution: Solution, data: Data) -> tuple[float, float]:
    """How often the target meets a state and action that the log lacks, and what that can cost."""
    missed = float(model.unknown @ solution.visits.sum(axis=1))
    spread = float(np.ptp(solution.q, axis=0).max())
    if not solution.from_reset:
        # Here `missed` is a rate, and counts for as many steps as values take to even out.
        return missed * max(1.0, spread / (np.ptp(data.log.reward) or 1.0)), missed * spread
    missed += model.unknown_at_start
    # Scattered gaps cost about what another action does; common ones may hide anything.
    typical = 2 * model.typical_advantage(solution.q[:, 0])
    return missed, missed * min(spread, typical + 2 * missed * spread)
