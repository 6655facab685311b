"""The default step sizes, which need no tuning."""

import math
from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper, kernel, scalars
from coptd_gym.features import SparseRows, entry, width

_FIRST_STEP = 0.3
_POWER = 0.9
_PATIENCE = 8
_REFRESH = 64  # steps between two computations of the default


class DefaultAlpha(NamedTuple):
    head: Array
    seen: Array


def new_default_alpha(n_features: int) -> DefaultAlpha:
    head = scalars(steps=0, distinct=0, active=0, energy=0.0, alpha=0.0)
    return DefaultAlpha(head, np.zeros(n_features, bool))


@kernel
def fill_default_alpha(
    state: DefaultAlpha,
    phi: SparseRows,
    emphasis: Array,
    rate: float,
    trace_decay: float,
    out: Array,
) -> None:
    """α = 0.3 (1 − γλ) / (1 + rate · v / 8)^0.9 / mean(M ‖φ‖²), for v visits per feature seen.

    A feature's value takes a few times 1 / rate visits to settle, so α waits that long to fall.
    """
    head = state.head[0]
    steps, distinct, active = head.steps, head.distinct, head.active
    energy, alpha = head.energy, head.alpha
    for t in range(len(out)):
        norm = 0.0
        for j in range(width(phi)):
            i, x = entry(phi, t, j)
            if x != 0:
                norm += x * x
                active += 1
                if not state.seen[i]:
                    state.seen[i] = True
                    distinct += 1
        energy += emphasis[t] * norm
        steps += 1
        if (steps < _REFRESH or steps & (_REFRESH - 1) == 0) and energy > 0:
            settled = rate * active / (distinct * _PATIENCE)
            alpha = _FIRST_STEP * max(1 - trace_decay, 0.01) / (1 + settled) ** _POWER
            alpha *= steps / energy
        out[t] = alpha
    head.steps, head.distinct, head.active = steps, distinct, active
    head.energy, head.alpha = energy, alpha


class RatioAlpha(NamedTuple):
    head: Array
    by_feature: Array


def new_ratio_alpha(n_features: int) -> RatioAlpha:
    head = scalars(steps=0, total=0.0, squares=0.0, mean=0.0, largest_norm=0.0, per_norm=0.0)
    return RatioAlpha(head, np.zeros(n_features))


@helper
def observe_for_ratio_alpha(state: RatioAlpha, rho: float, norm: float) -> None:
    """Take in a step's ρ (or log ρ) and ‖x‖²."""
    head = state.head[0]
    head.steps += 1
    head.total += rho
    head.squares += rho * rho
    if norm > head.largest_norm:
        head.largest_norm, head.per_norm = norm, 1 / norm
    if head.steps < _REFRESH or head.steps & (_REFRESH - 1) == 0:
        head.mean = head.total / head.steps


@helper
def default_ratio_alpha(state: RatioAlpha, i: int, visits: int) -> float:
    """α_d = min(0.9, 1 / (1 + 2 Var(ρ) √visits)) / max ‖x‖², for feature i."""
    head = state.head[0]
    if visits < _REFRESH or visits & (_REFRESH - 1) == 0:
        variance = head.squares / head.steps - (head.total / head.steps) ** 2
        state.by_feature[i] = min(0.9, 1 / (1 + 2 * variance * math.sqrt(visits)))
    return float(state.by_feature[i] * head.per_norm)
