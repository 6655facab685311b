"""State aggregation: one active feature, that of the observation's cell."""

import math
from typing import Any, Self

import numpy as np
import scipy

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym.features._base import BuiltinFeatures, feature_count
from coptd_gym.features._bounds import BoundedFeatures, per_entry, sample_rows
from coptd_gym.features._kmeans import kmeans
from coptd_gym.features._rows import SparseRows, unsigned

_POINTS_PER_CLUSTER = 200
_LLOYD_ROUNDS = 20


class GridAggregation(BoundedFeatures):
    """One feature for each cell of a grid; `bins` is one count, or one for each dimension.

    >>> GridAggregation(low=[0], high=[1], bins=4)([0.6])
    array([0., 0., 1., 0.])
    """

    def __init__(self, low: Any, high: Any, bins: Any = 10) -> None:
        super().__init__(low, high)
        self.bins = per_entry("bins", bins, len(self.low))
        self.n_features = feature_count("The number of cells", math.prod(self.bins.tolist()))

    def _encode(self, clean: Array) -> SparseRows:
        position = (np.clip(clean, self.low, self.high) - self.low) / (self.high - self.low)
        cells = np.minimum((position * self.bins).astype(np.int64), self.bins - 1)
        strides = np.cumprod([1, *self.bins[:0:-1]])[::-1]
        return SparseRows(unsigned(cells @ strides))

    def _arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "bins": self.bins}


class KMeansAggregation(BuiltinFeatures):
    """One feature for each centre; the nearest is active.

    >>> clusters = KMeansAggregation.fit([[0.0], [0.1], [5.0], [5.1]], n_clusters=2, seed=0)
    >>> bool(clusters([0.2]) @ clusters([4.9]))
    False

    Distances are taken after dividing each dimension by `scale`, which `fit` sets to the
    sample's standard deviation.
    """

    def __init__(self, centers: Any, scale: Any = 1.0) -> None:
        self.centers = sample_rows(centers)
        self.n_features, size = self.centers.shape
        self.scale = _checks.vector("scale", scale, size)
        _checks.positive("scale", self.scale.min())
        self._shape = (size,)

    @classmethod
    def fit(cls, observations: Any, n_clusters: int = 100, seed: int | None = None) -> Self:
        rows, n_clusters = sample_rows(observations), _checks.integer("n_clusters", n_clusters)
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

    def _encode(self, clean: Array) -> SparseRows:
        tree = scipy.spatial.KDTree(self.centers / self.scale)
        # Past this, squared distances overflow and the tree finds no neighbour.
        return SparseRows(unsigned(tree.query(np.clip(clean / self.scale, -1e100, 1e100))[1]))

    def _arguments(self) -> dict[str, Any]:
        return {"centers": self.centers, "scale": self.scale}
