"""A set of feature indices, so that work can skip the features that do not matter."""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper


class IndexSet(NamedTuple):
    listed: Array  # by feature
    members: Array  # the first size[0] count
    size: Array


def new_index_set(n_features: int) -> IndexSet:
    listed, members = np.zeros(n_features, bool), np.zeros(n_features, np.uint64)
    return IndexSet(listed, members, np.zeros(1, np.int64))


@helper
def include(indices: IndexSet, i: int) -> None:
    if not indices.listed[i]:
        indices.listed[i] = True
        indices.members[np.uint64(indices.size[0])] = i
        indices.size[0] += 1


@helper
def scale_and_prune(indices: IndexSet, vector: Array, factor: float, negligible: float) -> None:
    """vector ← factor · vector, dropping the entries that are no more than `negligible`."""
    kept = 0
    for position in range(indices.size[0]):
        i = indices.members[position]
        value = vector[i] * factor
        keep = not abs(value) <= negligible
        vector[i] = value if keep else 0.0
        indices.listed[i] = keep
        indices.members[np.uint64(kept)] = i
        kept += keep
    indices.size[0] = kept


@helper
def dot_over(indices: IndexSet, first: Array, second: Array) -> float:
    total = 0.0
    for position in range(indices.size[0]):
        i = indices.members[position]
        total += first[i] * second[i]
    return total
