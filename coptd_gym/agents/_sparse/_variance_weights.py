"""COP-TD's target with each Γⁿ weighted by its estimated inverse variance, in place of βⁿ.

Γⁿ is the product of the last n ratios ρ. Its variance is estimated for each state and n.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper

LAGS = 8
_FLOOR = 1e-12


class Lags(NamedTuple):
    moments: Array  # by state and n: the count, sum and sum of squares of Γⁿ
    stream_states: Array  # by n: the state n steps ago
    stream_products: Array  # by n: Γⁿ
    stream_depth: Array


def new_lags(n_states: int) -> Lags:
    per_stream = np.zeros((1, LAGS), np.uint64), np.zeros((1, LAGS)), np.zeros(1, np.int64)
    return Lags(np.zeros((n_states, LAGS, 3)), *per_stream)


@helper
def weighted_target(lags: Lags, w: Array, slot: int, state: int) -> float:
    """The mean of w(s_{t−n}) Γⁿ over n, with weights from earlier visits only."""
    total, weights = 0.0, 0.0
    for n in range(lags.stream_depth[slot]):
        product = lags.stream_products[slot, n]
        count = lags.moments[state, n, 0]
        first = lags.moments[state, n, 1]
        second = lags.moments[state, n, 2]
        # One imagined visit with a variance of n + 1 keeps early weights sane.
        spread = second - first * first / max(count, 1.0)
        weight = (count + 1) / max(spread + n + 1, _FLOOR)
        total += weight * product * w[lags.stream_states[slot, n]]
        weights += weight
        lags.moments[state, n, 0] += 1
        lags.moments[state, n, 1] += product
        lags.moments[state, n, 2] += product * product
    return total / weights


@helper
def push_lag(lags: Lags, slot: int, state: int, rho: float) -> None:
    for n in range(LAGS - 1, 0, -1):
        lags.stream_states[slot, n] = lags.stream_states[slot, n - 1]
        lags.stream_products[slot, n] = lags.stream_products[slot, n - 1] * rho
    lags.stream_states[slot, 0], lags.stream_products[slot, 0] = state, rho
    lags.stream_depth[slot] = min(lags.stream_depth[slot] + 1, LAGS)
