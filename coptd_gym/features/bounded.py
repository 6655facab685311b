"""Features over a box of observations, and the observation itself as features."""

from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.observations import UNBOUNDED, Observations, Space, as_rows, flat_bounds
from coptd_gym.features.base import Features
from coptd_gym.features.rows import SparseRows, all_active

_OUTLIERS = 0.001  # at each end; one wild observation must not stretch every tile


def sample_rows(observations: Any) -> Array:
    rows = checks.finite("observations", as_rows(observations).astype(np.float64))
    if rows.ndim == 0 or not rows.size:
        raise ValueError("The sample of observations is empty. Give at least one.")
    return rows.reshape(len(rows), -1)


def fitted_bounds(observations: Any) -> tuple[Array, Array]:
    rows = sample_rows(observations)
    low = np.quantile(rows, _OUTLIERS, axis=0, method="lower")
    high = np.quantile(rows, 1 - _OUTLIERS, axis=0, method="higher")
    return widened(low, high)


def widened(low: Array, high: Array) -> tuple[Array, Array]:
    """Give an entry that never varies a range around its value."""
    pad = np.where(low == high, 0.5, 0.0)
    return low - pad, high + pad


def space_bounds(space: Space, sample: Any) -> tuple[Array, Array]:
    """The space's bounds, with those it leaves open taken from the sample."""
    low, high, _ = flat_bounds(space)
    if sample is not None:
        seen_low, seen_high = fitted_bounds(sample)
        if seen_low.shape != low.shape:
            raise ValueError(f"The sample's observations are not of {space}.")
        low = np.where(low <= -UNBOUNDED, seen_low, low)
        high = np.where(high >= UNBOUNDED, seen_high, high)
    return widened(low, high)


def checked_bounds(low: Any, high: Any) -> tuple[Array, Array]:
    low, high = checks.floats("low", low).flatten(), checks.floats("high", high).flatten()
    if low.shape != high.shape or not low.size:
        raise ValueError(f"low and high must have the same length, got {len(low)} and {len(high)}.")
    unbounded = np.flatnonzero(~((np.abs(low) < UNBOUNDED) & (np.abs(high) < UNBOUNDED)))
    if len(unbounded):
        raise ValueError(
            f"Entries {unbounded.tolist()} of the observation have no finite bounds. Fit them "
            "from a sample of observations: pass `sample=` with the space, or use `.fit(sample)`."
        )
    if (low >= high).any():
        raise ValueError(f"low must be below high everywhere, got {low} and {high}.")
    return low, high


def per_entry(name: str, counts: Any, size: int) -> Array:
    """A whole number for each entry of the observation; one number serves all."""
    listed = [checks.integer(name, count) for count in np.ravel(counts).tolist()]
    if len(listed) not in (1, size) or max(listed) > 2**40:
        raise ValueError(f"{name} must be one count or {size}, at most 2**40, got {counts!r}.")
    return np.broadcast_to(listed, size).astype(np.int64)


class BoundedFeatures(Features):
    """Features over a box. Observations outside it count as on its edge."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = checked_bounds(low, high)
        self.obs_shape = self.low.shape

    @classmethod
    def from_space(
        cls, space: Space, *args: Any, sample: Observations | None = None, **options: Any
    ) -> Self:
        """Cover a space. Bounds that it leaves open are fitted to `sample`.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> cg.TileCoding.from_space(gym.spaces.Box(0, 1, (2,)), tiles=4, tilings=2).n_features
        50

        Args:
            space: The observation space.
            *args: The constructor's arguments after `high`.
            sample: A batch of observations.
            **options: The constructor's, by name.

        Raises:
            ValueError: If a bound is open and there is no sample.
        """
        return cls(*space_bounds(space, sample), *args, **options)

    @classmethod
    def fit(cls, observations: Observations, *args: Any, **options: Any) -> Self:
        """Cover a sample of observations, less the outermost 0.1% at each end.

        >>> import coptd_gym as cg
        >>> cg.TileCoding.fit([[0.0, -2.0], [1.0, 2.0]], tiles=4).high
        array([1., 2.])

        Args:
            observations: The sample.
            *args: The constructor's arguments after `high`.
            **options: The same, by name.

        Raises:
            ValueError: If the sample is empty or not finite.
        """
        return cls(*fitted_bounds(observations), *args, **options)


class Linear(Features):
    """A constant and the observation, scaled and clipped to [0, 1].

    >>> Linear(spaces.Discrete(5))(1)
    array([1.  , 0.25])

    Args:
        space: The observation space.
        sample: Observations, to which bounds that the space leaves open are fitted.

    Raises:
        ValueError: If the space is unbounded and there is no sample.
    """

    def __init__(self, space: Space, sample: Observations | None = None) -> None:
        self.low, self.high = checked_bounds(*space_bounds(space, sample))
        self.n_features = self.max_active = 1 + len(self.low)
        self.obs_shape = self.low.shape if space.shape is None else space.shape

    @classmethod
    def from_space(cls, space: Space, sample: Observations | None = None) -> Self:
        """The same as `Linear(space, sample)`.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> cg.Linear.from_space(gym.spaces.Box(0, 1, (2,))).n_features
        3

        Args:
            space: The observation space.
            sample: A batch of observations, for bounds that the space leaves open.
        """
        return cls(space, sample)

    @classmethod
    def fit(cls, observations: Observations) -> Self:
        """Scale by the range of a sample of observations.

        >>> import coptd_gym as cg
        >>> cg.Linear.fit([[0.0, 10.0], [2.0, 30.0]]).n_features  # with the constant
        3

        Args:
            observations: The sample.

        Raises:
            ValueError: If it is empty or not finite.
        """
        return cls(spaces.Box(*fitted_bounds(observations), dtype=np.float64))

    def encode_cleaned(self, clean: Array) -> SparseRows:
        values = np.ones((len(clean), self.n_features))
        values[:, 1:] = (np.clip(clean, self.low, self.high) - self.low) / (self.high - self.low)
        return all_active(values)

    def constructor_arguments(self) -> dict[str, Any]:
        low, high = (bound.reshape(self.obs_shape or ()) for bound in (self.low, self.high))
        return {"space": spaces.Box(low, high, dtype=np.float64)}
