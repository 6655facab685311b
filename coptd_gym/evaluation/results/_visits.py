"""Where the target's visits differ from the behavior's, in a form small enough to keep."""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.data import PreparedLog

_BINS = 40
_MAX_STATES = 200
_MAX_ENTRIES = 32


class Visits(NamedTuple):
    """Shares of steps between consecutive `edges` of the state, or of one observation entry."""

    label: str
    edges: Array
    behavior: Array
    target: Array


def visits(data: PreparedLog, shares: Array) -> Visits:
    """Along the entry on which the two differ most."""
    rows, shares = data.log.obs.reshape(data.steps, -1), np.nan_to_num(shares, posinf=0, neginf=0)
    found = []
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
        found.append(Visits(label, edges, behavior, target))
    return max(found, key=lambda each: np.abs(each.behavior - each.target).sum())
