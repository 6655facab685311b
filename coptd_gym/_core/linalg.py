"""Sparse linear systems, the long-run behaviour of Markov chains, and nearest points."""

import contextlib
import functools
from typing import Any

import numpy as np
import scipy

from coptd_gym._core.checks import Array

_SMALL = 600  # unknowns; below this any method is quick
_MAX_DENSE = 8000
_MAX_FILLED = 20_000  # a sparse factorisation that fills in is affordable up to here
_DISTANCES_AT_ONCE = 2**21
_THIN = 20  # entries in a row
_CREDIBLE_STEPS = 25  # per state, before a set with no way out is believed to have none


class Solver:
    """Solves A x = b and Aᵀ x = b for a sparse A.

    Systems from chains that mix fast fill in when factorised, but iterate quickly; those from
    chains that mix slowly do the opposite. So large ones are iterated first, then factorised.
    Those with full rows seldom iterate well, unless the caller knows that they are `damped`.
    """

    def __init__(self, matrix: Any, damped: bool = False) -> None:
        matrix = scipy.sparse.csr_array(matrix)
        sizes = abs(matrix).sum(axis=1)
        self._row_scale = 1 / np.where(sizes > 0, sizes, 1.0)
        self._matrix = scipy.sparse.csr_array(scipy.sparse.diags_array(self._row_scale) @ matrix)
        self._factors: Any = None
        n = matrix.shape[0]
        self._is_thin = matrix.nnz <= _THIN * n
        self._is_dense = not self._is_thin and n <= _MAX_DENSE
        if n and (n <= _SMALL or (self._is_dense and not damped)):
            self._factorise()

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if not len(b):
            return b
        if b.ndim == 2:
            return np.stack([self.solve(column, transposed) for column in b.T], axis=1)
        if transposed:
            return self._row_scale * self._solve_scaled(b, True)
        return self._solve_scaled(self._row_scale * b, False)

    def _solve_scaled(self, b: Array, transposed: bool) -> Array:
        if self._factors is None:
            matrix = self._matrix.T if transposed else self._matrix
            rounds = 6 if self._is_thin else 40
            with one_thread():
                x, failed = scipy.sparse.linalg.lgmres(
                    matrix, b, rtol=1e-11, maxiter=rounds, inner_m=50
                )
            tolerance = 1e-8 if self._is_thin else 1e-5
            if not failed or np.linalg.norm(matrix @ x - b) <= tolerance * np.linalg.norm(b):
                return np.asarray(x)
            if not self._is_thin and len(b) > _MAX_FILLED:
                raise ValueError(
                    f"The least-squares system over {len(b):,} overlapping features is too large "
                    "to solve. Use fewer tiles or features."
                )
            self._factorise()
        if self._is_dense:
            return np.asarray(scipy.linalg.lu_solve(self._factors, b, trans=int(transposed)))
        return np.asarray(self._factors.solve(b, trans="T" if transposed else "N"))

    def _factorise(self) -> None:
        if self._is_dense:
            self._factors = scipy.linalg.lu_factor(self._matrix.toarray("F"), overwrite_a=True)
        else:
            self._factors = scipy.sparse.linalg.splu(self._matrix.tocsc())


def closed_classes(flow: Any) -> tuple[Array, Array]:
    """Each state's communicating class, and for each class whether nothing flows out of it."""
    edges = scipy.sparse.coo_array(flow > 0)
    count, label = scipy.sparse.csgraph.connected_components(edges, connection="strong")
    closed = np.ones(count, bool)
    closed[label[edges.row][label[edges.row] != label[edges.col]]] = False
    return label, closed


def can_reach(flow: Any, goals: Array) -> Array:
    """Which states have a path to one of the `goals` (a mask)."""
    if not goals.any():
        return goals
    distance = scipy.sparse.csgraph.dijkstra(
        (flow > 0).T, indices=np.flatnonzero(goals), unweighted=True, min_only=True
    )
    return np.asarray(np.isfinite(distance))


def _without_dead_ends(flow: Any, onward: Array) -> Array:
    """The states to keep: those with a path to where the data circulate.

    A state that the data entered and never left would otherwise swallow all of d_π. `onward`
    counts each state's steps that the target could have taken.
    """
    label, closed = closed_classes(flow)
    steps, size = np.bincount(label, onward), np.bincount(label)
    circulates = (size > 1) | (np.bincount(label, flow.diagonal()) > 0)
    credible = closed & circulates & (steps >= _CREDIBLE_STEPS * size)
    credible[np.argmax(steps * circulates)] = True
    return can_reach(flow, (credible & circulates)[label])


def circulating_shares(flow: Any, onward: Array, visits: Array) -> tuple[Array, Array]:
    """The long-run shares of counted flows, and which states were kept as no dead ends."""
    is_kept, shares = _without_dead_ends(flow, onward), np.zeros(len(visits))
    if len(kept := np.flatnonzero(is_kept)):
        moves = normalized_rows(flow[kept][:, kept])
        shares[kept] = long_run_shares(moves, visits[kept] / visits[kept].sum())
    return shares, is_kept


def long_run_shares(moves: Any, start: Array) -> Array:
    """The long-run share of steps in each state, for a stochastic matrix and a start."""
    moves = scipy.sparse.csr_array(moves)
    label, closed = closed_classes(moves)
    recurrent = closed[label]
    weight: Array = np.ones(len(closed))
    if closed.sum() > 1:
        passing = np.flatnonzero(~recurrent)
        stay = scipy.sparse.eye_array(len(passing)) - moves[passing][:, passing]
        arrivals = start + Solver(stay).solve(start[passing], transposed=True) @ moves[passing]
        weight = np.bincount(label, arrivals * recurrent)
    states = np.flatnonzero(recurrent)
    inner, classes = moves[states][:, states], label[states]
    # The visits between two returns to one state of each class, which leaks all that reaches it.
    order = np.argsort(-start[states], kind="stable")
    anchors = np.zeros(len(states))
    anchors[order[np.unique(classes[order], return_index=True)[1]]] = 1
    balance = scipy.sparse.diags_array(1 + 1e-15 + anchors) - inner
    visits = Solver(balance.T).solve(anchors)
    shares = np.zeros(len(start))
    shares[states] = np.maximum(visits / np.bincount(classes, visits)[classes], 0) * weight[classes]
    return np.asarray(shares / shares.sum())


def normalized_rows(matrix: Any) -> Any:
    """Each row scaled to sum to 1; empty rows stay empty."""
    totals = matrix.sum(axis=1)
    scale = scipy.sparse.diags_array(1 / np.where(totals > 0, totals, 1.0))
    return scipy.sparse.csr_array(scale @ matrix)


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """Threaded BLAS crawls on busy cores, and rounds differently for each thread count."""
    limits: contextlib.AbstractContextManager[Any] = _thread_pools().limit(
        limits=1, user_api="blas"
    )
    return limits


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the limit reaches it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def nearest(rows: Array, reference: Array) -> Array:
    """For each row, the index of the nearest row of `reference`."""
    half_norms = (reference**2).sum(axis=1) / 2
    parts = np.array_split(rows, 1 + len(rows) * len(reference) // _DISTANCES_AT_ONCE)
    return np.concatenate([(part @ reference.T - half_norms).argmax(axis=1) for part in parts])


def squared_distances(rows: Array, reference: Array) -> Array:
    """From each row to the nearest row of `reference`."""
    return np.asarray(((rows - reference[nearest(rows, reference)]) ** 2).sum(axis=1))
