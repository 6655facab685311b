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


@kernel
def _look_back(
    ratio: Array,
    rho: Array,
    start: Array,
    beta: float,
    gamma: Array,
    entering: Array,
    carried: Array,
) -> None:
    """W ← (1 − β) W + β ρ γ W_{t−1} in place; at an episode's start, `entering` is for γ W_{t−1}."""
    for t in range(len(ratio)):
        for c in range(len(carried)):
            before = entering[c] if start[t] else gamma[c] * carried[c]
            ratio[t, c] = carried[c] = (1 - beta) * ratio[t, c] + beta * rho[t] * before


def fit(model: Model, data: Data, ratios: Ratios, gamma: float, beta: float) -> Fit:
    solutions = solve_all(model, data, gamma)
    with np.errstate(all="ignore"):
        errors, shares, main, delta = _residual_pass(
            model, data, ratios, list(solutions.values()), beta
        )
        totals, unknown = {}, 0.0
        for (name, solution), (error, start_values, weight, spread) in zip(
            solutions.items(), errors, strict=True
        ):
            value, hidden, bias = solution.value + error.sum(), 0.0, 0.0
            if isinstance(model, TableModel):
                value, error = solution.value, error * _leverage_factor(model)
                hidden = _unseen_variance(model, weight, spread)
                missed = (
                    model.unknown @ solution.visits.sum(axis=1)
                    + solution.from_reset * model.unknown_at_start
                )
                bias = missed * np.ptp(solution.q, axis=0).max()
                unknown = max(
                    unknown,
                    missed if solution.from_reset else missed * _mixing_time(solution, data),
                )
            error -= error.mean()
            if solution.from_reset and len(start_values) > 1:
                count = len(start_values)
                error[data.first_steps] += (start_values - start_values.mean()) / np.sqrt(
                    count * (count - 1)
                )
            totals[name] = Uncertain(value, np.bincount(data.block, error), hidden, bias)
    weight = model.weight if isinstance(model, FeatureModel) else 1.0
    uncorrected = {name: solution.value for name, solution in solutions.items()}
    return Fit(totals, uncorrected, float(np.mean(weight * delta**2)), shares, main, float(unknown))


def _residual_pass(
    model: Model, data: Data, ratios: Ratios, solutions: list[Solution], beta: float
) -> tuple[list[tuple[Array, Array, Array, Array]], Array, Array, Array]:
    """For each solution, by step: Σ W δ, the start values, Σ W, and Σ W δ / Σ W."""
    q, next_q, visits = (
        np.hstack([getattr(each, name) for each in solutions]) for name in ("q", "next_q", "visits")
    )
    widths = [each.q.shape[1] for each in solutions]
    firsts = np.cumsum([0, *widths[:-1]])
    gamma = np.repeat([each.gamma for each in solutions], widths)
    pays = np.repeat([each.pays for each in solutions], widths, axis=0)
    entering, carried = np.zeros((2, len(gamma)))
    entering[firsts] = [
        1 / (len(data.first_steps) if each.from_reset else data.steps) for each in solutions
    ]
    w = model.ratio_weights(visits)
    errors, weights = np.empty((2, len(solutions), data.steps))
    main, main_delta, start_values = np.empty((4, data.steps)), np.empty(data.steps), []
    for part in data.parts():
        found = model.predict(part, q, next_q, w)
        delta = (
            data.log.reward[part, None] * pays[:, 0] + pays[:, 1] + gamma * found.next_v - found.q
        )
        main[:, part] = [each[:, 0] for each in (found.ratio, found.q, found.v, found.next_v)]
        main_delta[part] = delta[:, 0]
        weights[:, part] = np.add.reduceat(found.ratio, firsts, axis=1).T
        ratio = np.ascontiguousarray(found.ratio)
        if beta:
            _look_back(ratio, ratios.rho[part], data.start[part], beta, gamma, entering, carried)
        errors[:, part] = np.add.reduceat(ratio * delta, firsts, axis=1).T
        start_values.append(found.v[data.start[part]][:, firsts])
    spreads = (
        np.divide(e, weight, out=np.zeros_like(e), where=weight != 0)
        for e, weight in zip(errors, weights, strict=True)
    )
    rows = list(zip(errors, np.concatenate(start_values).T, weights, spreads, strict=True))
    return rows, weights[-1] / weights[-1].sum(), main, main_delta


def _leverage_factor(model: TableModel) -> Array:
    """Residuals around a mean of n outcomes are too small by √((n − 1) / n)."""
    return np.asarray(np.sqrt(model.counts / np.maximum(model.counts - 1, 1))[model.pair])


def _unseen_variance(model: TableModel, weight: Array, residual: Array) -> float:
    """A pair seen once shows no noise, so it is given that of the others."""
    once = model.counts[model.pair] == 1
    others = ~once & (weight != 0)
    return (
        float((weight[once] ** 2).sum() * np.mean(residual[others] ** 2)) if others.any() else 0.0
    )


def _mixing_time(solution: Solution, data: Data) -> float:
    """For how many steps it matters where the chain was, judged by the spread of its values."""
    return max(1.0, float(np.ptp(solution.q) / (np.ptp(data.log.reward) or 1.0)))
