"""Sensible features for a space."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym import _observations
from coptd_gym._observations import Space
from coptd_gym.features._aggregation import GridAggregation
from coptd_gym.features._base import Features
from coptd_gym.features._bounds import checked_bounds, space_bounds
from coptd_gym.features._linear import Linear
from coptd_gym.features._states import OneHot
from coptd_gym.features._tiles import TileCoding

_MAX_TABLE = 2**20
_MAX_TILED_ENTRIES = 10
_TILES_PER_TILING = 700  # few enough that 10⁵ steps visit most tiles many times
_FEW_VALUES = 32


def default_features(space: Space, sample: Any = None) -> Features:
    """One feature per state where states can be counted, else tiles, else linear features.

    >>> default_features(spaces.Tuple([spaces.Discrete(3), spaces.Discrete(2)])).n_features
    6

    Bounds that the space leaves open are fitted to `sample`, a batch of observations.
    """
    if isinstance(space, spaces.Discrete):
        return OneHot.from_space(space)
    low, high, discrete = _observations.flat_bounds(space)
    counts = high - low + 1
    if discrete.all() and math.prod(counts.tolist()) <= _MAX_TABLE:
        return GridAggregation(low - 0.5, high + 0.5, counts)
    if len(low) > _MAX_TILED_ENTRIES:
        return Linear(space, sample)
    exact = discrete & (counts <= _FEW_VALUES)  # these get a tile for each value
    tiles = np.clip(round(_TILES_PER_TILING ** (1 / max(1, (~exact).sum()))), 2, 8)
    tiled_low, tiled_high = checked_bounds(*space_bounds(space, sample))
    return TileCoding(
        np.where(exact, low - 0.5, tiled_low),
        np.where(exact, high + 0.5, tiled_high),
        np.where(exact, counts, tiles),
    )
