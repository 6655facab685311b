"""Smooth features of a continuous observation. All are active at once."""

from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym.features.aggregation import KMeansAggregation, spacing
from coptd_gym.features.base import Features, feature_count
from coptd_gym.features.bounded import BoundedFeatures
from coptd_gym.features.rows import SparseRows, all_active
from coptd_gym.features.tiles import scrambled


class Fourier(BoundedFeatures):
    """A constant, and cosines of random directions through a box.

    >>> waves = Fourier(low=[0, 0], high=[1, 1], n_features=16)
    >>> waves([0.2, 0.7]).shape, float(waves([0.2, 0.7])[0])
    ((16,), 1.0)

    Args:
        low: The box's lower corner.
        high: Its upper corner.
        n_features: How many, with the constant.
        width: The distance over which values may change much, as a share of the box.
        seed: The seed of the directions.
        nonnegative: Shift the cosines into [0, 1]. `COPTD` does that for its ratio by itself.

    Raises:
        ValueError: If a bound is not finite, or a number is out of range.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        n_features: int = 64,
        width: float = 0.4,
        seed: int = 0,
        nonnegative: bool = False,
    ) -> None:
        super().__init__(low, high)
        self.n_features = self.max_active = feature_count("n_features", n_features)
        self.width, self.seed = checks.positive("width", width), checks.integer("seed", seed, 0)
        self.is_nonnegative = bool(nonnegative)
        # From a hash, since saved agents must find the same directions under any NumPy.
        keys = scrambled(np.array([self.seed % 2**64], np.uint64)) + np.arange(
            self.n_features * (len(self.low) + 1), dtype=np.uint64
        )
        uniform = (
            (((scrambled(keys) >> np.uint64(12)) + 0.5) * 2.0**-52).reshape(self.n_features, -1).T
        )
        self._directions = scipy.special.ndtri(uniform[1:]) / self.width
        self._phases = 2 * np.pi * uniform[0]

    def encode_cleaned(self, clean: Array) -> SparseRows:
        position = (np.clip(clean, self.low, self.high) - self.low) / (self.high - self.low)
        # Unlike BLAS, einsum rounds a row the same way whatever batch it is in.
        values = np.cos(np.einsum("td,df->tf", position, self._directions) + self._phases)
        values[:, 0] = 1
        return all_active((1 + values) / 2 if self.is_nonnegative else values)

    def for_ratios(self) -> "Fourier":
        return (
            self
            if self.is_nonnegative
            else Fourier(**self.constructor_arguments() | {"nonnegative": True})
        )

    def constructor_arguments(self) -> dict[str, Any]:
        names = ("low", "high", "n_features", "width", "seed")
        return {name: getattr(self, name) for name in names} | {"nonnegative": self.is_nonnegative}


class RadialBasis(Features):
    """Gaussians around centres, scaled to sum to 1.

    >>> RadialBasis([[0.0], [1.0]], width=0.5)([0.5])
    array([0.5, 0.5])

    Args:
        centers: A row for each centre.
        width: The Gaussians' standard deviation; by default, the usual distance between centres.
        scale: What each entry of the observation is divided by first.

    Raises:
        ValueError: If a number is not finite, or is out of range.
    """

    def __init__(
        self, centers: ArrayLike, width: float | None = None, scale: ArrayLike = 1.0
    ) -> None:
        nearest = KMeansAggregation(centers, scale)
        self.centers, self.scale, self.obs_shape = nearest.centers, nearest.scale, nearest.obs_shape
        self.n_features = self.max_active = len(self.centers)
        self.width = (
            spacing(self.centers / self.scale) if width is None else checks.positive("width", width)
        )

    @classmethod
    def fit(
        cls,
        observations: ArrayLike,
        n_features: int = 64,
        width: float | None = None,
        seed: int | None = 0,
    ) -> Self:
        """Place `n_features` centres by k-means, on a sample scaled by its spread.

        >>> import coptd_gym as cg
        >>> cg.RadialBasis.fit([[0.0], [0.1], [5.0], [5.1]], 2)([0.0]).shape
        (2,)

        Args:
            observations: The sample.
            n_features: How many centres.
            width: As for the constructor.
            seed: The seed of the clustering.

        Raises:
            ValueError: If the sample has fewer distinct observations than that.
        """
        clusters = KMeansAggregation.fit(
            observations, checks.integer("n_features", n_features), seed
        )
        return cls(clusters.centers, width, clusters.scale)

    def encode_cleaned(self, clean: Array) -> SparseRows:
        points = np.clip(clean / self.scale, -1e100, 1e100)
        squares = scipy.spatial.distance.cdist(points, self.centers / self.scale, "sqeuclidean")
        # The floor keeps out denormal numbers, which are slow.
        values = np.exp(
            np.maximum((squares.min(axis=1, keepdims=True) - squares) / (2 * self.width**2), -60)
        )
        return all_active(values / values.sum(axis=1, keepdims=True))

    def constructor_arguments(self) -> dict[str, Any]:
        return {"centers": self.centers, "width": self.width, "scale": self.scale}
