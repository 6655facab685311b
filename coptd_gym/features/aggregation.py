"""State aggregation: one active feature, that of the observation's cell."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from coptd_gym._core import checks, linalg
from coptd_gym._core.checks import Array
from coptd_gym._core.observations import Observations
from coptd_gym.features.base import Features, feature_count
from coptd_gym.features.bounded import BoundedFeatures, per_entry, sample_rows
from coptd_gym.features.rows import SparseRows, unsigned

_POINTS_PER_CLUSTER = 200
_LLOYD_ROUNDS = 20


def kmeans(points: Array, count: int, rounds: int, rng: np.random.Generator) -> Array:
    """Up to `count` centres, by Lloyd's rounds from distinct points."""
    centers = rng.permutation(np.unique(points, axis=0))[:count]
    for _ in range(rounds):
        nearest = linalg.nearest(points, centers)
        counts = np.bincount(nearest, minlength=len(centers))
        sums = np.stack([np.bincount(nearest, each, len(centers)) for each in points.T], axis=1)
        centers = np.where(counts[:, None] > 0, sums / np.maximum(counts, 1)[:, None], centers)
    return centers


def spacing(centers: Array) -> float:
    """The typical distance from a centre to its three nearest."""
    neighbours = min(4, len(centers))
    if neighbours == 1:
        return 1.0
    distances = scipy.spatial.KDTree(centers).query(centers, range(1, neighbours + 1))[0]
    return float(np.median(distances.sum(axis=1)) / (neighbours - 1)) or 1.0


class GridAggregation(BoundedFeatures):
    """One feature for each cell of a grid.

    >>> GridAggregation(low=[0], high=[1], bins=4)([0.6])
    array([0., 0., 1., 0.])

    Args:
        low: The box's lower corner.
        high: Its upper corner.
        bins: One count, or one for each dimension.

    Raises:
        ValueError: If a bound is not finite, or a count is out of range.
    """

    max_active = 1
    has_one_active = True

    def __init__(
        self, low: ArrayLike, high: ArrayLike, bins: int | Sequence[int] | Array = 10
    ) -> None:
        super().__init__(low, high)
        self.bins = per_entry("bins", bins, len(self.low))
        self.n_features = feature_count("The number of cells", math.prod(self.bins.tolist()))

    def encode_cleaned(self, clean: Array) -> SparseRows:
        position = (np.clip(clean, self.low, self.high) - self.low) / (self.high - self.low)
        cells = np.minimum((position * self.bins).astype(np.int64), self.bins - 1)
        strides = np.cumprod([1, *self.bins[:0:-1]])[::-1]
        return SparseRows(unsigned(cells @ strides))

    def constructor_arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "bins": self.bins}


class KMeansAggregation(Features):
    """One feature for each centre; the nearest is active.

    >>> clusters = KMeansAggregation.fit([[0.0], [0.1], [5.0], [5.1]], n_clusters=2, seed=0)
    >>> bool(clusters([0.2]) @ clusters([4.9]))
    False

    Args:
        centers: A row for each centre.
        scale: What each entry of the observation is divided by before distances are taken.

    Raises:
        ValueError: If a number is not finite, or a scale is not positive.
    """

    max_active = 1
    has_one_active = True

    def __init__(self, centers: Observations, scale: ArrayLike = 1.0) -> None:
        self.centers = sample_rows(centers)
        self.n_features, size = self.centers.shape
        self.scale = checks.vector("scale", scale, size)
        checks.positive("scale", self.scale.min())
        self.obs_shape = (size,)

    @classmethod
    def fit(
        cls, observations: Observations, n_clusters: int = 100, seed: int | None = None
    ) -> Self:
        """Place the centres by k-means, on a sample scaled by its standard deviation.

        >>> import coptd_gym as cg
        >>> cg.KMeansAggregation.fit([[0.0], [0.1], [5.0], [5.1]], 2, seed=0).n_features
        2

        Args:
            observations: The sample.
            n_clusters: How many centres.
            seed: The seed of the clustering.

        Raises:
            ValueError: If the sample has fewer distinct observations than that.
        """
        rows, n_clusters = sample_rows(observations), checks.integer("n_clusters", n_clusters)
        scale = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1.0)
        rng = np.random.default_rng(seed)
        points = rng.permutation(rows)[: _POINTS_PER_CLUSTER * n_clusters] / scale
        distinct = np.unique(points, axis=0)
        if len(distinct) < n_clusters:
            raise ValueError(
                f"n_clusters is {n_clusters}, but the sample has only {len(distinct)} distinct "
                "observations. Give more, or ask for fewer clusters."
            )
        middle = points.mean(axis=0)  # far from the origin, distances would lose their digits
        return cls(
            (kmeans(points - middle, n_clusters, _LLOYD_ROUNDS, rng) + middle) * scale, scale
        )

    def encode_cleaned(self, clean: Array) -> SparseRows:
        tree = scipy.spatial.KDTree(self.centers / self.scale)
        # Past this, squared distances overflow and the tree finds no neighbour.
        return SparseRows(unsigned(tree.query(np.clip(clean / self.scale, -1e100, 1e100))[1]))

    def constructor_arguments(self) -> dict[str, Any]:
        return {"centers": self.centers, "scale": self.scale}
