"""From LSCOP's running sums to its weights."""

from typing import Any

import numpy as np
import scipy

from coptd_gym._core import linalg
from coptd_gym._core.checks import Array
from coptd_gym.agents._least_squares.running_sums import Moments

_LEAST_RIDGE = 1e-11
_TILE_PRIOR = 2.0  # imagined visits
_USUAL_SURPLUS = 0.1  # of the real ones
_NEGATIVE_MASS = 0.02


def one_hot_ratio(flow: Any, visits: Array, onward: Array) -> Array:
    """The ratio at which the ρ-weighted flow into each state equals that out of it."""
    ratio = np.ones(len(visits))
    solved, is_kept = linalg.circulating_shares(flow, onward, visits)
    if not len(kept := np.flatnonzero(is_kept)):
        return ratio
    solved[kept] /= flow[kept][:, kept].sum(axis=1)
    cut = np.setdiff1d(np.flatnonzero(visits), kept)
    solved[cut] = (solved @ flow)[cut] / visits[cut]
    return np.where(visits > 0, solved * visits.sum() / (solved @ visits), ratio)


def linear_ratio(
    balance: Any, moments: Moments, steps: int, unseen: float, restart: float
) -> Array:
    """Solve Σ ρ (wᵀx)(x − x′) = 0, where the prior leaks a little flow and restarts it.

    So does the share `restart` of every step, which pulls the ratio towards 1.
    """
    seen = np.flatnonzero(moments.counts)
    w = np.full(len(moments.counts), unseen)
    if len(seen):
        leak = np.maximum(moments.fading_prior(), max(_LEAST_RIDGE, restart) * moments.squares)[
            seen
        ]
        system = balance[seen][:, seen] + scipy.sparse.diags_array(leak)
        solved = linalg.Solver(system, damped=restart > 0).solve(moments.totals[seen])
        mean = solved @ moments.totals[seen] / steps
        if mean != 0:
            w[seen] = solved / mean
    return w


def mostly_positive(w: Array, sample: Any) -> Array:
    """Move the ratio towards 1 until little of it is negative on a sample of visited states.

    Features that cannot express the true ratio may give one that is negative over much of the
    data, and TD's equations weighted by that can have any solution at all.
    """
    ratios = sample @ w

    def excess(kept: float) -> float:
        return float(np.mean(np.maximum(-(kept * ratios + 1 - kept), 0))) - _NEGATIVE_MASS

    if not len(ratios) or excess(1.0) <= 0:
        return w
    kept = scipy.optimize.brentq(excess, 0.0, 1.0)
    one = scipy.sparse.linalg.lsqr(sample, np.ones(len(ratios)), atol=1e-12, btol=1e-12)[0]
    return np.asarray(kept * w + (1 - kept) * one)


def value_weights(
    a: Any, b: Array, moments: Moments, unit: float, one_hot: bool, surplus: Array | None
) -> Array:
    """Solve A θ = b. Features with little or no data lean towards the average value.

    With every weight at `unit` the value is 1 everywhere; it is 0 if no such weight is known.
    `surplus` is Σ ρ (γφ′ − φ), where traces keep A from showing it.
    """
    prior = np.zeros(len(b)) if one_hot else moments.fading_prior()
    if unit and not one_hot:
        # A tile that the target enters more often than the data leave it mostly bootstraps from
        # itself, which can make A singular. Imagined visits make up for most of that surplus.
        surplus = -unit * a.sum(axis=0) if surplus is None else surplus
        excess = np.maximum(surplus - _USUAL_SURPLUS * moments.totals, 0)
        prior = _TILE_PRIOR + excess
    size = abs(a).sum(axis=1)
    known = np.flatnonzero((size > 0) | (b != 0))
    theta = np.zeros(len(b))
    if not len(known):
        return theta
    ridge = np.maximum(_LEAST_RIDGE * np.where(size > 0, size, 1.0), prior)[known]
    rows = a[known]
    solver = linalg.Solver(rows[:, known] + scipy.sparse.diags_array(ridge))
    theta[known] = solver.solve(b[known])
    if not unit:
        return theta
    response = np.full(len(b), unit)  # of θ to the average that it leans towards
    response[known] = 0
    response[known] = solver.solve(ridge * unit - rows @ response)
    shares = moments.totals[known] / (unit * moments.totals[known].sum())
    slack = 1 - shares @ response[known]
    return theta + response * (shares @ theta[known] / slack) if slack > 1e-9 else theta
