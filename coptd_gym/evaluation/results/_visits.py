"""Where the target's visits differ from the behavior's, in a form small enough to keep."""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._labels import Columns, Labels
from coptd_gym.evaluation.data import PreparedLog

_BINS = 40
_MAX_STATES = 200
_MAX_ENTRIES = 32
_MAX_NAMES = 8


class Visits(NamedTuple):
    """Shares of steps between consecutive `edges` of the state, or of one observation entry."""

    label: str
    edges: Array
    behavior: Array
    target: Array
    names: tuple[str, ...]  # of the states, if they have any


def visits(data: PreparedLog, shares: Array) -> Visits:
    """Along the entry on which the two differ most."""
    rows, shares = data.log.obs.reshape(data.steps, -1), np.nan_to_num(shares, posinf=0, neginf=0)
    found, space = [], data.log.observation_space
    for entry, values in enumerate(rows.T[:_MAX_ENTRIES]):
        values = values.astype(float)
        low, high = values.min(), values.max()
        countable = high - low < _MAX_STATES and not (values % 1).any()
        edges = (
            np.arange(low - 0.5, high + 1) if countable else np.histogram_bin_edges(values, _BINS)
        )
        behavior = np.histogram(values, edges)[0] / data.steps
        target = np.maximum(np.histogram(values, edges, weights=shares)[0], 0)
        label = (
            "state" if rows.shape[1] == 1 and data.states is not None else f"observation[{entry}]"
        )
        own = space
        if isinstance(space, Columns) and len(space.names) == rows.shape[1]:
            label, own = space.names[entry], space.spaces[entry]
        names = (
            tuple(map(str, own.labels)) if isinstance(own, Labels) and own.n <= _MAX_NAMES else ()
        )
        found.append(Visits(label, edges, behavior, target, names))
    return max(found, key=lambda each: np.abs(each.behavior - each.target).sum())
