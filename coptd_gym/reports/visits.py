"""Where the target's visits differ from the behavior's, in a form small enough to keep."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import Columns, Labels
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.pictures.estimates import Visits

_BINS = 40
_MAX_STATES = 200
_MAX_ENTRIES = 32
_MAX_NAMES = 8


def visits(data: PreparedLog, shares: Array) -> Visits | None:
    """The visits along the entry on which the two differ most, if a picture can show them."""
    if data.is_single_decisions or not shares.any():
        return None
    # No single entry of an image or a text means much, so the time stands in for them.
    by_time = data.is_rich or data.log.obs.ndim > 2
    rows = data.time[:, None] if by_time else data.log.obs.reshape(data.steps, -1)
    shares = np.nan_to_num(shares, posinf=0, neginf=0)
    found, space = [], None if by_time else data.log.observation_space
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
        label, own = "step of the episode" if by_time else label, space
        if isinstance(space, Columns) and len(space.names) == rows.shape[1]:
            label, own = space.names[entry], space.spaces[entry]
        names = (
            tuple(map(str, own.labels)) if isinstance(own, Labels) and own.n <= _MAX_NAMES else ()
        )
        found.append(Visits(label, edges, behavior, target, names))
    widest = max(found, key=lambda each: np.abs(each.behavior - each.target).sum())
    return widest if len(widest.behavior) > 1 else None
