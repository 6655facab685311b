"""Three traces over the same features, for rules that cannot put their decay off.

A step costs O(features in the trace). Entries that have faded are dropped.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper, scalars
from coptd_gym.features import SparseRows, entry, width

_FADED = 1e-18  # of one visit


class Traces(NamedTuple):
    """Each has a row for every stream."""

    stream_head: Array  # how many features are listed; the last step's ρ and next value
    stream_members: Array
    stream_values: Array  # by feature: the three traces, and how much of its visits is left


def new_traces(n_features: int) -> Traces:
    head = scalars(listed=0, rho=0.0, next_value=0.0)
    return Traces(head, np.zeros((1, n_features), np.uint64), np.zeros((1, n_features, 4)))


@helper
def traced_dot(traces: Traces, slot: int, which: int, rows: SparseRows, t: int) -> float:
    total = 0.0
    for j in range(width(rows)):
        i, x = entry(rows, t, j)
        total += traces.stream_values[slot, i, which] * x
    return total


@helper
def decay_traces(traces: Traces, slot: int, first: float, second: float, third: float) -> None:
    values, kept = traces.stream_values, 0
    for position in range(traces.stream_head[slot].listed):
        i = traces.stream_members[slot, position]
        left = values[slot, i, 3] * max(first, second, third)
        if left > _FADED:
            values[slot, i, 0] *= first
            values[slot, i, 1] *= second
            values[slot, i, 2] *= third
            values[slot, i, 3] = left
            traces.stream_members[slot, np.uint64(kept)] = i
            kept += 1
        else:
            for which in range(4):
                values[slot, i, which] = 0.0
    traces.stream_head[slot].listed = kept


@helper
def enlist(traces: Traces, slot: int, i: int) -> None:
    """Note that feature i is about to be added to."""
    head = traces.stream_head[slot]
    if traces.stream_values[slot, i, 3] == 0:
        traces.stream_members[slot, np.uint64(head.listed)] = i
        head.listed += 1
    traces.stream_values[slot, i, 3] += 1
