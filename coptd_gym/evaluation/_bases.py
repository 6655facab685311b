"""Features that `evaluate` picks for itself, or takes from the caller. Column 0 is constant."""

from typing import Any

import numpy as np
import scipy

from coptd_gym._checks import Array
from coptd_gym.evaluation._data import Data
from coptd_gym.features._base import Features, safe_encode
from coptd_gym.policies._logged import in_parts, policy_inputs

_SAMPLE = 8000
_MAX_DIMENSIONS = 32


def standardized(data: Data) -> Array:
    """The points with unit spread in each entry that varies; many entries become few components."""
    rows = data.points.reshape(len(data.points), -1)
    sample = rows[:: max(1, len(rows) // _SAMPLE)].astype(float)
    mean, spread = sample.mean(axis=0), sample.std(axis=0)
    varies = spread > 1e-12 * np.abs(mean)
    varies[0] |= not varies.any()

    def scaled(some: Array) -> Array:
        return np.asarray((some - mean)[:, varies] / np.where(spread > 0, spread, 1.0)[varies])

    if varies.sum() <= _MAX_DIMENSIONS:
        return scaled(rows)
    few = scaled(sample[:: max(1, len(sample) // 1000)])
    axes = np.linalg.svd(few, full_matrices=False)[2][:_MAX_DIMENSIONS].T
    return np.concatenate([scaled(rows[i : i + 1024]) @ axes for i in range(0, len(rows), 1024)])


class RadialBasis:
    """Gaussian bumps on k-means centres, `width` times as wide as the centres are apart.

    With a width of 0 only the nearest centre is active. That is coarse, but always stable.
    """

    def __init__(self, points: Array, steps: int, size: int, width: float, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        sample = points[rng.choice(steps, min(steps, _SAMPLE), replace=False)]
        centers = rng.permutation(np.unique(sample, axis=0))[:size]
        for _ in range(4):
            nearest = (sample @ centers.T - (centers**2).sum(axis=1) / 2).argmax(axis=1)
            counts = np.bincount(nearest, minlength=len(centers))
            sums = np.stack([np.bincount(nearest, each, len(centers)) for each in sample.T], axis=1)
            centers = sums[counts > 0] / counts[counts > 0, None]
        neighbours = min(4, len(centers))
        distances = scipy.spatial.KDTree(centers).query(centers, range(1, neighbours + 1))[0]
        gap = np.median(distances.sum(axis=1)) / (neighbours - 1) if neighbours > 1 else 1.0
        self._points, self._is_hard, self.size = points, width == 0, len(centers)
        terms = np.column_stack([2 * centers, -np.ones(self.size), -(centers**2).sum(axis=1)])
        self._exponent = terms.T / (2 * ((width or 1) * gap) ** 2)

    def __call__(self, indices: Array | slice) -> Array:
        z = self._points[indices]
        rows = np.column_stack([z, (z * z).sum(axis=1), np.ones(len(z))]) @ self._exponent
        if self._is_hard:
            rows = (rows.argmax(axis=1)[:, None] == np.arange(self.size)).astype(float)
        else:
            np.exp(np.maximum(rows, -30, out=rows), out=rows)  # denormal numbers are slow
        rows[:, 0] = 1
        return np.asarray(rows)


class GivenBasis:
    """A constant, and at most `limit` of the caller's features: those active most often."""

    def __init__(self, data: Data, features: Features, limit: int) -> None:
        inputs = (
            policy_inputs(data.log.observation_space, data.points[part])
            for part in in_parts(len(data.points))
        )
        matrix = scipy.sparse.vstack(
            [safe_encode(features, each).to_csr(features.n_features) for each in inputs], "csr"
        )
        counts = np.bincount(matrix.indices, minlength=features.n_features)
        kept = np.argsort(-counts, kind="stable")[: min(limit, np.count_nonzero(counts))]
        matrix = matrix[:, kept]
        if len(kept):  # one ridge must suit features of any scale
            matrix = matrix @ scipy.sparse.diags_array(
                1 / abs(matrix).max(axis=0).toarray().ravel()
            )
        self._matrix = scipy.sparse.hstack(
            [scipy.sparse.csr_array(np.ones((len(data.points), 1))), matrix], "csr"
        )
        self.size = self._matrix.shape[1]
        self._is_dense = self._matrix.nnz > 0.1 * self.size * len(data.points)

    def __call__(self, indices: Array | slice) -> Any:
        rows = self._matrix[indices]
        return rows.toarray() if self._is_dense else rows
