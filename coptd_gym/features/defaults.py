"""Sensible features for a space."""

import math

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from coptd_gym._core.frames import leaves
from coptd_gym._core.observations import Space, any_example, flat_bounds
from coptd_gym.features.aggregation import GridAggregation
from coptd_gym.features.base import Features
from coptd_gym.features.bounded import Linear, checked_bounds, fitted_bounds, space_bounds
from coptd_gym.features.states import OneHot
from coptd_gym.features.tiles import TileCoding

_MAX_TABLE = 2**20
_MAX_TILED_ENTRIES = 10
# Wide tiles reach states that only the target visits, and many tilings keep the detail.
_TILES, _TILINGS = 2, 16
_FEW_VALUES = 32


def default_features(space: Space, sample: ArrayLike | None = None) -> Features:
    """One feature per state where states can be counted, else tiles, else linear features.

    >>> default_features(spaces.Tuple([spaces.Discrete(3), spaces.Discrete(2)])).n_features
    6

    Args:
        space: The observation space.
        sample: A batch of observations. Tiles cover its range, or without it the space's bounds.

    Returns:
        Features for any agent.

    Raises:
        ValueError: If the space is unbounded and there is no sample.
    """
    if isinstance(space, spaces.Discrete):
        return OneHot.from_space(space)
    if any(isinstance(leaf, str) for leaf in leaves(any_example(space))):
        raise ValueError(
            "Text is not supported by linear features. Use DeepCOPTD, or features of your own."
        )
    low, high, discrete = flat_bounds(space)
    counts = high - low + 1
    if discrete.all() and math.prod(counts.tolist()) <= _MAX_TABLE:
        return GridAggregation(low - 0.5, high + 0.5, counts)
    if len(low) > _MAX_TILED_ENTRIES:
        return Linear(space, sample)
    exact = discrete & (counts <= _FEW_VALUES)  # these get a tile for each value
    tiled_low, tiled_high = space_bounds(space, None) if sample is None else fitted_bounds(sample)
    if tiled_low.shape != low.shape:
        raise ValueError(f"The sample's observations are not of {space}.")
    tiled_low, tiled_high = checked_bounds(tiled_low, tiled_high)
    return TileCoding(
        np.where(exact, low - 0.5, tiled_low),
        np.where(exact, high + 0.5, tiled_high),
        np.where(exact, counts, _TILES),
        _TILINGS,
    )
