"""COP-TD's ratio weights, kept at w ≥ 0 and (N/t)ᵀw = 1.

w is `scale · raw`, so the default projection, which divides all of w, changes one number.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper, scalars
from coptd_gym.agents._sparse._index_set import IndexSet, dot_over, include, new_index_set
from coptd_gym.agents._sparse._past import Past, note_change
from coptd_gym.features import SparseRows, entry, width

_CANCELLED = 1e-3  # a running sum this far below its peak has lost three digits
_HUGE = 1e100


class RatioWeights(NamedTuple):
    head: Array  # `mass` is Nᵀraw, and `fresh` a weight at which the ratio is about 1
    raw: Array
    totals: Array  # N
    visits: Array
    visited: IndexSet


def new_ratio_weights(n_features: int, initial: Array | None) -> RatioWeights:
    head = scalars(steps=0, scale=1.0, mass=0.0, peak=0.0, fresh=0.0, started=initial is not None)
    raw = np.zeros(n_features) if initial is None else initial
    return RatioWeights(
        head, raw, np.zeros(n_features), np.zeros(n_features, np.int64), new_index_set(n_features)
    )


@helper
def count_visit(w: RatioWeights, start_fresh: bool, x: SparseRows, t: int) -> None:
    """N ← N + x. With `start_fresh`, a feature's first visit ignores all rescaling before it."""
    head = w.head[0]
    head.steps += 1
    if head.fresh == 0:
        _start(w, x, t)
    for j in range(width(x)):
        i, value = entry(x, t, j)
        if value != 0:
            if w.visits[i] == 0:
                include(w.visited, i)
                if start_fresh:
                    w.raw[i] = head.fresh / head.scale
            w.visits[i] += 1
            w.totals[i] += value
            head.mass += value * w.raw[i]


@helper
def _start(w: RatioWeights, x: SparseRows, t: int) -> None:
    head, total = w.head[0], 0.0
    for j in range(width(x)):
        total += entry(x, t, j)[1]
    if total > 0:
        head.fresh = 1 / total
        if not head.started:
            for i in range(len(w.raw)):
                w.raw[i] = head.fresh


@helper
def move(w: RatioWeights, past: Past, i: int, change: float, clip: bool) -> None:
    """raw[i] ← raw[i] + change, clipped at zero if asked."""
    if clip:
        change = max(change, -w.raw[i])
    w.raw[i] += change
    w.head[0].mass += w.totals[i] * change
    note_change(past, i, change)


@helper
def rescale(w: RatioWeights, past: Past) -> None:
    """w ← w / (N/t)ᵀw."""
    head = w.head[0]
    head.peak = max(head.peak, head.mass)
    if not _CANCELLED * head.peak < head.mass < _HUGE or head.steps & 0xFFFFF == 0:
        _recompute(w, past)
    if head.mass > 0:
        head.scale = head.steps / head.mass


@helper
def _recompute(w: RatioWeights, past: Past) -> None:
    head = w.head[0]
    head.mass = dot_over(w.visited, w.totals, w.raw)
    if head.mass == 0:  # every visited weight was clipped away, so start again
        for position in range(w.visited.size[0]):
            w.raw[w.visited.members[position]] = head.fresh / head.scale
    elif not 1 / _HUGE < head.mass < _HUGE:
        factor = head.steps / head.mass
        for i in range(len(w.raw)):
            w.raw[i] = min(w.raw[i] * factor, _HUGE)
    head.mass = head.peak = dot_over(w.visited, w.totals, w.raw)
    past.product[0] = np.nan


@helper
def project_on_simplex(w: RatioWeights, past: Past) -> None:
    """w ← max(0, w − τN), the nearest feasible point. τ rises until no more entries drop out."""
    tau, kept_before = -np.inf, w.visited.size[0] + 1
    while True:
        mass, norm, kept = 0.0, 0.0, 0
        for position in range(w.visited.size[0]):
            i = w.visited.members[position]
            if w.raw[i] > tau * w.totals[i]:
                mass += w.totals[i] * w.raw[i]
                norm += w.totals[i] * w.totals[i]
                kept += 1
        if kept >= kept_before or kept == 0:
            break
        tau, kept_before = (mass - w.head[0].steps) / norm, kept
    for position in range(w.visited.size[0]):
        i = w.visited.members[position]
        w.raw[i] = max(0.0, w.raw[i] - tau * w.totals[i])
    past.product[0] = np.nan
