"""k-means, for features that are placed where the data are."""

import numpy as np
import scipy

from coptd_gym._checks import Array


def kmeans(points: Array, count: int, rounds: int, rng: np.random.Generator) -> Array:
    """Up to `count` centres, by Lloyd's rounds from distinct points."""
    centers = rng.permutation(np.unique(points, axis=0))[:count]
    for _ in range(rounds):
        half_norms = (centers**2).sum(axis=1) / 2
        parts = np.array_split(points, 1 + len(points) * len(centers) // 2**22)
        nearest = np.concatenate([(part @ centers.T - half_norms).argmax(axis=1) for part in parts])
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
