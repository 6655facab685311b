"""The running sums of least-squares COP."""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper, kernel
from coptd_gym.agents._intake import Block
from coptd_gym.agents._sparse import Sample, Sums, add, has_room, remember
from coptd_gym.agents.rules._lscop_solve import Moments
from coptd_gym.features import SparseRows, entry, width


class Flows(NamedTuple):
    onward: Array  # by feature: steps with ρ > 0
    stream_indices: Array  # the previous step's features
    stream_values: Array
    stream_rho: Array
    stream_width: Array


@helper
def count_features(moments: Moments, rows: SparseRows, t: int) -> None:
    for j in range(width(rows)):
        i, x = entry(rows, t, j)
        moments.counts[i] += x != 0
        moments.totals[i] += x
        moments.squares[i] += x * x


@kernel
def add_flows(
    steps: Block,
    x: SparseRows,
    flows: Flows,
    moments: Moments,
    sample: Sample | None,
    sums: Sums,
    start: int,
    stop: int,
) -> int:
    """Σ ρ x (x′ − x)ᵀ, where x′ is of the stream's next step.

    One-hot features come without a `sample`, and skip the − x.

    Returns the step that it got to before the sums ran out of room.
    """
    n = np.uint64(len(flows.onward))
    for t in range(start, stop):
        slot = steps.slot[t]
        before = flows.stream_width[slot]
        if not has_room(sums, before * (before + width(x))):
            return t
        count_features(moments, x, t)
        if sample is not None:
            remember(sample, x, t)
        for p in range(before):
            i = flows.stream_indices[slot, p]
            mass = flows.stream_rho[slot] * flows.stream_values[slot, p]
            flows.onward[i] += mass != 0
            for q in range(width(x)):
                j, value = entry(x, t, q)
                add(sums, i * n + j, mass * value)
            for q in range(0 if sample is None else before):
                add(
                    sums,
                    i * n + flows.stream_indices[slot, q],
                    -mass * flows.stream_values[slot, q],
                )
        kept = 0
        for q in range(width(x)):
            j, value = entry(x, t, q)
            if value != 0:
                flows.stream_indices[slot, kept], flows.stream_values[slot, kept] = j, value
                kept += 1
        flows.stream_rho[slot], flows.stream_width[slot] = steps.rho[t], kept
    return stop


@kernel
def add_td_equations(
    steps: Block,
    x: SparseRows,
    phi: SparseRows,
    next_phi: SparseRows,
    gamma: float,
    moments: Moments,
    sums: Sums,
    start: int,
    stop: int,
) -> int:
    """Σ ρ x ⊗ φ ⊗ (φ − γφ′, r), which times the ratio weights is LSTD's A and b."""
    n = np.uint64(len(moments.counts))
    for t in range(start, stop):
        if not has_room(sums, width(x) * width(phi) * (width(phi) + width(next_phi) + 1)):
            return t
        count_features(moments, phi, t)
        next_gamma = 0.0 if steps.terminated[t] else gamma
        for p in range(width(x)):
            k, share = entry(x, t, p)
            for q in range(width(phi)):
                i, value = entry(phi, t, q)
                row, weight = (k * n + i) * (n + np.uint64(1)), steps.rho[t] * share * value
                if weight != 0:
                    add(sums, row + n, weight * steps.reward[t])
                    for r in range(width(phi)):
                        j, other = entry(phi, t, r)
                        add(sums, row + j, weight * other)
                    for r in range(width(next_phi)):
                        j, other = entry(next_phi, t, r)
                        add(sums, row + j, -weight * next_gamma * other)
    return stop
