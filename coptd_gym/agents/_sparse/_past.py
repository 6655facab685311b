"""The trace of earlier ratio features."""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper
from coptd_gym.agents._sparse._index_set import dot_over
from coptd_gym.agents._sparse._traces import Trace, add_to_trace, fold, must_fold, new_trace
from coptd_gym.features import Features, SparseRows, dot, entry, most_active, width


class Past(NamedTuple):
    """Each stream's trace of earlier ratio features, and its product with the ratio weights.

    It outlives episodes, since for the ratio a reset is one more transition.
    """

    trace: Trace
    product: Array  # carried along as the weights change; NaN when it must be computed afresh
    stream_indices: Array  # the previous step's features, which at β = 0 are the whole trace
    stream_values: Array


def new_past(features: Features, lasting: bool) -> Past:
    shape = (1, 0 if lasting else most_active(features))
    trace = new_trace(features.n_features, lasting, always_lazy=True)
    return Past(trace, np.zeros(1), np.zeros(shape, np.uint64), np.zeros(shape))


@helper
def past_product(past: Past, w: Array, slot: int) -> float:
    """wᵀ(this stream's trace)."""
    trace = past.trace
    if not trace.lasting:
        total = w[past.stream_indices[slot, 0]] * past.stream_values[slot, 0]
        for j in range(1, past.stream_indices.shape[1]):
            total += w[past.stream_indices[slot, j]] * past.stream_values[slot, j]
        return float(total)
    if must_fold(trace, slot, 1.0) or np.isnan(past.product[0]):
        fold(trace, slot, 1.0)
        past.product[0] = dot_over(trace.live, trace.values, w)
    return float(past.product[0])


@helper
def note_change(past: Past, i: int, change: float) -> None:
    """Follow w[i] ← w[i] + change."""
    if past.trace.lasting:
        past.product[0] += change * past.trace.head[0].scale * past.trace.values[i]


@helper
def extend_past(past: Past, w: Array, slot: int, decay: float, x: SparseRows, t: int) -> None:
    """trace ← decay · trace + x. `past_product` must have brought this stream in."""
    trace = past.trace
    if not trace.lasting:
        for j in range(past.stream_indices.shape[1]):
            i, value = entry(x, t, j) if j < width(x) else (np.uint64(0), 0.0)
            past.stream_indices[slot, j], past.stream_values[slot, j] = i, value
        return
    if must_fold(trace, slot, decay):
        fold(trace, slot, decay)
        past.product[0] = dot_over(trace.live, trace.values, w)
    else:
        trace.head[0].scale *= decay
        past.product[0] *= decay
    add_to_trace(trace, 1.0, x, t)
    past.product[0] += dot(w, x, t)
