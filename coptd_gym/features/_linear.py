"""The observation itself as features."""

from typing import Any, Self

import numpy as np
from gymnasium import spaces

from coptd_gym._checks import Array
from coptd_gym._observations import Observations, Space
from coptd_gym.features import _rows
from coptd_gym.features._base import BuiltinFeatures
from coptd_gym.features._bounds import checked_bounds, fitted_bounds, space_bounds


class Linear(BuiltinFeatures):
    """A constant and the observation, scaled and clipped to [0, 1].

    >>> Linear(spaces.Discrete(5))(1)
    array([1.  , 0.25])

    Args:
        space: the observation space.
        sample: observations, to which bounds that the space leaves open are fitted.

    Raises:
        ValueError: if the space is unbounded and there is no sample.
    """

    def __init__(self, space: Space, sample: Observations | None = None) -> None:
        self.low, self.high = checked_bounds(*space_bounds(space, sample))
        self.n_features = self.max_active = 1 + len(self.low)
        self._one_hot = False
        self._shape = self.low.shape if space.shape is None else space.shape

    @classmethod
    def from_space(cls, space: Space, sample: Observations | None = None) -> Self:
        """The same as `Linear(space, sample)`.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> cg.Linear.from_space(gym.spaces.Box(0, 1, (2,))).n_features
        3

        Args:
            space: the observation space.
            sample: a batch of observations, for bounds that the space leaves open.
        """
        return cls(space, sample)

    @classmethod
    def fit(cls, observations: Observations) -> Self:
        """Scale by the range of a sample of observations.

        >>> import coptd_gym as cg
        >>> cg.Linear.fit([[0.0, 10.0], [2.0, 30.0]]).n_features  # with the constant
        3

        Args:
            observations: the sample.

        Raises:
            ValueError: if it is empty or not finite.
        """
        return cls(spaces.Box(*fitted_bounds(observations), dtype=np.float64))

    def _encode(self, clean: Array) -> _rows.SparseRows:
        values = np.ones((len(clean), self.n_features))
        values[:, 1:] = (np.clip(clean, self.low, self.high) - self.low) / (self.high - self.low)
        return _rows.all_active(values)

    def _arguments(self) -> dict[str, Any]:
        low, high = (bound.reshape(self._shape or ()) for bound in (self.low, self.high))
        return {"space": spaces.Box(low, high, dtype=np.float64)}
