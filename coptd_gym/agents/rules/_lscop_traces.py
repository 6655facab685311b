"""LSCOP's value equations on tiles, with traces.

Most steps stay within a wide tile, so one-step equations mostly compare a tile with itself, and
what the tiles cannot express piles up along an episode. Traces shorten that chain.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper, kernel, scalars
from coptd_gym.agents._intake import Block
from coptd_gym.agents._sparse import Sums, add, has_room
from coptd_gym.agents.rules._lscop_solve import Moments
from coptd_gym.agents.rules._lscop_sums import count_features
from coptd_gym.features import SparseRows, entry, width

_LAMBDA = 0.9
# Any trace made of past steps gives equations that the true values solve, so it may be cut short.
_FADED = 0.02


class TileTraces(NamedTuple):
    surplus: Array  # by tile: Σ ρ M (γφ′ − φ)
    stream_head: Array  # how many tiles are listed, and the factor by which they fade next
    stream_members: Array
    stream_values: Array


def new_tile_traces(n_features: int) -> TileTraces:
    shape = (1, n_features)
    head = scalars(listed=0, decay=0.0)
    return TileTraces(np.zeros(n_features), head, np.zeros(shape, np.uint64), np.zeros(shape))


@helper
def _fade(traces: TileTraces, slot: int, decay: float) -> None:
    kept = 0
    for position in range(traces.stream_head[slot].listed):
        i = traces.stream_members[slot, position]
        traces.stream_values[slot, i] *= decay
        if traces.stream_values[slot, i] > _FADED:
            traces.stream_members[slot, kept] = i
            kept += 1
        else:
            traces.stream_values[slot, i] = 0.0
    traces.stream_head[slot].listed = kept


@kernel
def add_traced_equations(
    steps: Block,
    emphasis: Array,
    phi: SparseRows,
    next_phi: SparseRows,
    gamma: float,
    moments: Moments,
    traces: TileTraces,
    sums: Sums,
    start: int,
    stop: int,
) -> int:
    """Σ ρ e ⊗ (φ − γφ′, r), where e ← γ min(1, λρ) e + M φ with the previous step's ρ.

    The emphasis M must be above 0.
    """
    n, tilings = np.uint64(len(moments.counts)), width(phi)
    for t in range(start, stop):
        slot, rho = steps.slot[t], steps.rho[t]
        head, next_gamma = traces.stream_head[slot], 0.0 if steps.terminated[t] else gamma
        if not has_room(sums, (head.listed + tilings) * (2 * tilings + 1)):
            return t
        count_features(moments, phi, t)
        _fade(traces, slot, 0.0 if steps.start[t] else head.decay)
        head.decay = gamma * min(1.0, _LAMBDA * rho)
        for q in range(tilings):
            i = entry(phi, t, q)[0]
            if traces.stream_values[slot, i] == 0:
                traces.stream_members[slot, head.listed] = i
                head.listed += 1
            traces.stream_values[slot, i] += emphasis[t]
            traces.surplus[i] -= rho * emphasis[t]
            traces.surplus[entry(next_phi, t, q)[0]] += next_gamma * rho * emphasis[t]
        for position in range(head.listed if rho else 0):
            i = traces.stream_members[slot, position]
            row, weight = i * (n + np.uint64(1)), rho * traces.stream_values[slot, i]
            add(sums, row + n, weight * steps.reward[t])
            for q in range(tilings):
                here, there = entry(phi, t, q)[0], entry(next_phi, t, q)[0]
                if here == there:
                    add(sums, row + here, weight * (1 - next_gamma))
                else:
                    add(sums, row + here, weight)
                    add(sums, row + there, -weight * next_gamma)
    return stop
