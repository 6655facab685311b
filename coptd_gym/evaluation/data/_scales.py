"""Observations on one scale."""

import numpy as np

from coptd_gym._checks import Array

_SAMPLE = 8000
_MAX_DIMENSIONS = 32


def standardized(points: Array) -> Array:
    """The points with unit spread in each entry that varies; many entries become few components."""
    rows = points.reshape(len(points), -1)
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
