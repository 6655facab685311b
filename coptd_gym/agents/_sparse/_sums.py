"""A sparse matrix of running sums, as a hash table that kernels add to in step order."""

from typing import NamedTuple

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import helper, kernel

_SPREAD = 0x9E3779B97F4A7C15
_CELL = np.dtype((np.record, [("key", np.uint64), ("total", np.float64)]))  # key 0 means empty


class Sums(NamedTuple):
    cells: Array
    used: Array


def new_sums(capacity: int = 1024) -> Sums:
    return Sums(np.zeros(capacity, _CELL), np.zeros(1, np.int64))


def entries(sums: Sums) -> tuple[Array, Array]:
    """Keys and totals, in the order of the keys, whatever the table's size."""
    cells = sums.cells.view(np.ndarray)
    used = np.flatnonzero(cells["key"])
    used = used[np.argsort(cells["key"][used])]
    return cells["key"][used].astype(np.int64) - 1, cells["total"][used]


def grown(sums: Sums) -> Sums:
    capacity = 2 * len(sums.cells)
    _checks.fits_in_memory("LSCOP's sums", 2 * capacity * _CELL.itemsize, "Use fewer features.")
    larger = new_sums(capacity)
    _copy(sums, larger)
    return larger


@kernel
def _copy(sums: Sums, larger: Sums) -> None:
    for position in range(len(sums.cells)):
        cell = sums.cells[position]
        if cell.key:
            add(larger, cell.key - np.uint64(1), cell.total)


@helper
def has_room(sums: Sums, count: int) -> bool:
    return bool(2 * (sums.used[0] + count) <= len(sums.cells))


@helper
def add(sums: Sums, key: int | np.uint64, amount: float) -> None:
    if amount == 0:
        return
    stored, mask = np.uint64(key) + np.uint64(1), np.uint64(len(sums.cells) - 1)
    position = (stored * np.uint64(_SPREAD)) >> np.uint64(30) & mask
    while sums.cells[position].key != stored:
        if sums.cells[position].key == 0:
            sums.cells[position].key = stored
            sums.used[0] += 1
        else:
            position = (position + np.uint64(1)) & mask
    sums.cells[position].total += amount
