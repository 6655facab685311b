"""Sparse traces that decay in O(1), and weights that follow a trace in O(1).

A trace is `scale · values`, so decay changes one number. Weights are `base + owed · values`, so
adding a multiple of the trace changes one number too. Before the scale strays far enough from 1 to
cost digits, both are folded into the arrays and faded entries are dropped, which comes to
O(active features) a step.

With only a few features, plain loops over all of them are faster, and nothing is put off.

One stream's trace is in the arrays; the others wait as compact lists.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import Flag, flag, helper, scalars
from coptd_gym.agents._sparse._index_set import IndexSet, include, new_index_set, scale_and_prune
from coptd_gym.features import SparseRows, add_row, dot, entry, width

_FEW_FEATURES = 10
_SCALE_RANGE = 1e4
_FADED = 1e-20  # relative to the largest entry


class Trace(NamedTuple):
    lasting: Flag  # if not, as at λ = 0, the trace is gain · (this step's features) and no more
    lazy: Flag
    head: Array
    values: Array
    live: IndexSet
    stream_members: Array
    stream_values: Array
    stream_size: Array


class Weights(NamedTuple):
    base: Array
    owed: Array


def new_trace(n_features: int, lasting: bool, always_lazy: bool = False) -> Trace:
    n = n_features if lasting else 0
    head = scalars(scale=1.0, gain=0.0, slot=0)
    parked = np.zeros((1, n), np.uint64), np.zeros((1, n)), np.zeros(1, np.int64)
    lazy = lasting and (always_lazy or n > _FEW_FEATURES)
    return Trace(flag(lasting), flag(lazy), head, np.zeros(n), new_index_set(n), *parked)


def new_weights(initial: Array) -> Weights:
    return Weights(initial.copy(), np.zeros(1))


def weights_at(weights: Weights, trace: Trace, indices: Array | slice) -> Array:
    """The present weights, without folding, so that reading changes no later result."""
    owed = weights.owed[0] * trace.values[indices] if trace.lazy else 0.0
    return np.asarray(weights.base[indices] + owed)


@helper
def must_fold(trace: Trace, slot: int, decay: float) -> bool:
    head = trace.head[0]
    return not 1 / _SCALE_RANGE < head.scale * decay < _SCALE_RANGE or head.slot != np.int64(slot)


@helper
def fold(trace: Trace, slot: int, decay: float) -> None:
    """Bring in the stream's trace, decayed, with a scale of 1."""
    head, live = trace.head[0], trace.live
    if head.slot != np.int64(slot):
        _swap_in(trace, slot)
    factor, largest = head.scale * decay, 0.0
    if factor != 0:
        for position in range(live.size[0]):
            largest = max(largest, abs(trace.values[live.members[position]]))
    scale_and_prune(live, trace.values, factor, _FADED * largest * factor)
    head.scale = 1.0


@helper
def _swap_in(trace: Trace, slot: int) -> None:
    head, live = trace.head[0], trace.live
    trace.stream_size[head.slot] = live.size[0]
    for position in range(live.size[0]):
        i = live.members[position]
        trace.stream_members[head.slot, position] = i
        trace.stream_values[head.slot, position] = head.scale * trace.values[i]
        trace.values[i], live.listed[i] = 0.0, False
    head.slot, head.scale, live.size[0] = slot, 1.0, 0
    for position in range(trace.stream_size[slot]):
        i = trace.stream_members[slot, position]
        include(live, i)
        trace.values[i] = trace.stream_values[slot, position]


@helper
def add_to_trace(trace: Trace, gain: float, rows: SparseRows, t: int) -> float:
    """trace ← trace + gain · row. Returns the multiple of the row that went into `values`."""
    stored: float = gain / trace.head[0].scale
    for j in range(width(rows)):
        i, x = entry(rows, t, j)
        if x != 0:
            include(trace.live, i)
            trace.values[i] += stored * x
    return stored


@helper
def trace_dot(trace: Trace, rows: SparseRows, t: int) -> float:
    return float(trace.head[0].scale * dot(trace.values, rows, t))


@helper
def settle(weights: Weights, trace: Trace) -> None:
    """Pay what is owed. This must come before the trace is folded."""
    owed = weights.owed[0]
    for position in range(trace.live.size[0]):
        i = trace.live.members[position]
        weights.base[i] += owed * trace.values[i]
    weights.owed[0] = 0.0


@helper
def advance_all(
    trace: Trace, slot: int, decay: float, gain: float, rows: SparseRows, t: int
) -> None:
    """`advance` for a trace that is not lazy."""
    head, values = trace.head[0], trace.values
    if head.slot != np.int64(slot):
        for i in range(len(values)):
            trace.stream_values[head.slot, i], values[i] = values[i], trace.stream_values[slot, i]
        head.slot = slot
    for i in range(min(len(values), _FEW_FEATURES)):  # a known bound lets the loop unroll
        values[i] *= decay
    add_row(values, gain, rows, t)


@helper
def dot_all(trace: Trace, vector: Array) -> float:
    """traceᵀ vector, for a trace that is not lazy."""
    total = 0.0
    for i in range(min(len(trace.values), _FEW_FEATURES)):
        total += trace.values[i] * vector[i]
    return total


@helper
def advance(
    trace: Trace, weights: Weights, slot: int, decay: float, gain: float, rows: SparseRows, t: int
) -> None:
    """trace ← decay · trace + gain · row, leaving the weights as they are."""
    if not trace.lasting:
        trace.head[0].gain = gain
        return
    if not trace.lazy:
        advance_all(trace, slot, decay, gain, rows, t)
        return
    if must_fold(trace, slot, decay):
        settle(weights, trace)
        fold(trace, slot, decay)
    else:
        trace.head[0].scale *= decay
    add_row(weights.base, -weights.owed[0] * add_to_trace(trace, gain, rows, t), rows, t)


@helper
def predict(weights: Weights, trace: Trace, rows: SparseRows, t: int) -> float:
    """weightsᵀ row."""
    if not trace.lazy:
        return dot(weights.base, rows, t)
    return float(dot(weights.base, rows, t) + weights.owed[0] * dot(trace.values, rows, t))


@helper
def add_trace(weights: Weights, factor: float, trace: Trace, rows: SparseRows, t: int) -> None:
    """weights ← weights + factor · trace, where `rows[t]` went into the trace last."""
    if trace.lazy:
        weights.owed[0] += factor * trace.head[0].scale
    elif trace.lasting:
        for i in range(min(len(trace.values), _FEW_FEATURES)):
            weights.base[i] += factor * trace.values[i]
    else:
        add_row(weights.base, factor * trace.head[0].gain, rows, t)
