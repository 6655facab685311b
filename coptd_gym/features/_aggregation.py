"""State aggregation: one active feature, that of the observation's cell."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._observations import Observations
from coptd_gym.features._base import BuiltinFeatures, feature_count
from coptd_gym.features._bounds import BoundedFeatures, per_entry, sample_rows
from coptd_gym.features._kmeans import kmeans
from coptd_gym.features._rows import SparseRows, unsigned

_POINTS_PER_CLUSTER = 200
_LLOYD_ROUNDS = 20


class GridAggregation(BoundedFeatures):
    """One feature for each cell of a grid.

    >>> GridAggregation(low=[0], high=[1], bins=4)([0.6])
    array([0., 0., 1., 0.])

    Args:
        low: the box's lower corner.
        high: its upper corner.
        bins: one count, or one for each dimension.

    Raises:
        ValueError: if a bound is not finite, or a count is out of range.
    """

    def __init__(
        self, low: ArrayLike, high: ArrayLike, bins: int | Sequence[int] | Array = 10
    ) -> None:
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

    Args:
        centers: a row for each.
        scale: what each entry of the observation is divided by before distances are taken.

    Raises:
        ValueError: if a number is not finite, or a scale is not positive.
    """

    def __init__(self, centers: Observations, scale: ArrayLike = 1.0) -> None:
        self.centers = sample_rows(centers)
        self.n_features, size = self.centers.shape
        self.scale = _checks.vector("scale", scale, size)
        _checks.positive("scale", self.scale.min())
        self._shape = (size,)

    @classmethod
    def fit(
        cls, observations: Observations, n_clusters: int = 100, seed: int | None = None
    ) -> Self:
        """Place the centres by k-means, on a sample scaled by its standard deviation.

        >>> import coptd_gym as cg
        >>> cg.KMeansAggregation.fit([[0.0], [0.1], [5.0], [5.1]], 2, seed=0).n_features
        2

        Args:
            observations: the sample.
            n_clusters: how many centres.
            seed: of the clustering.

        Raises:
            ValueError: if the sample has fewer distinct observations than that.
        """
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
