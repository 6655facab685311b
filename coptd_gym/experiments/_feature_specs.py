"""Features as they are written in files and on the command line."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym import _checks, _observations, features
from coptd_gym._checks import Array
from coptd_gym._observations import Space
from coptd_gym.experiments import _files, _references
from coptd_gym.features import Features


class FeatureBuilder:
    """Builds named features for one space. `sample()` is called only where bounds need fitting."""

    def __init__(self, space: Space, sample: Callable[[], Array], folder: Path) -> None:
        self._space, self._sample, self._folder = space, sample, folder

    def build(self, spec: Any, where: str) -> Features:
        options = dict(spec) if isinstance(spec, dict) else {"kind": spec}
        kind = str(options.pop("kind", ""))
        if kind.lower().endswith(".npy"):
            return features.FeatureTable(np.load(self._folder / kind, allow_pickle=False))
        if _references.is_reference(kind):
            return self._users(_references.resolve(kind, self._folder), where, options)
        kind = kind.lower().replace("_", "-")
        if kind not in FEATURE_KINDS:
            raise ValueError(
                f"{where}: unknown features {kind!r}. Did you mean "
                f"{_checks.nearest(kind, FEATURE_KINDS)!r}?"
            )
        built: Features = _files.call(where, getattr(self, kind.replace("-", "_")), **options)
        return built

    def _users(self, found: Any, where: str, options: dict[str, Any]) -> Features:
        if isinstance(found, type):
            found = _files.call(where, found, **options)
        elif not isinstance(found, Features) and callable(found):
            first = _observations.restore(self._space, self._sample()[0])
            _files.check_keys(where, options, ["n_features"])
            found = features.FunctionFeatures(
                found, options.get("n_features", np.size(found(first)))
            )
        return found if isinstance(found, Features) else features.FeatureTable(found)

    def _open_bounds_sample(self) -> Array | None:
        low, high, _ = _observations.flat_bounds(self._space)
        return self._sample() if np.abs([low, high]).max() >= _observations.UNBOUNDED else None

    def default(self) -> Features:
        is_discrete = _observations.flat_bounds(self._space)[2].all()
        return features.default_features(
            self._space, self._open_bounds_sample() if is_discrete else self._sample()
        )

    def constant(self) -> Features:
        return features.Constant()

    def one_hot(self) -> Features:
        if (
            isinstance(self._space, spaces.Discrete)
            or not _observations.flat_bounds(self._space)[2].all()
        ):
            return features.OneHot.from_space(self._space)
        return self.default()

    def binary(self) -> Features:
        return features.Binary.from_space(self._space)

    def linear(self) -> Features:
        return features.Linear(self._space, self._open_bounds_sample())

    def table(self, matrix: Any) -> Features:
        return features.FeatureTable(matrix)

    def tiles(self, tiles: Any = 8, tilings: int = 8) -> Features:
        return features.TileCoding.from_space(
            self._space, tiles, tilings, sample=self._open_bounds_sample()
        )

    def grid(self, bins: Any = 10) -> Features:
        return features.GridAggregation.from_space(
            self._space, bins, sample=self._open_bounds_sample()
        )

    def fourier(self, n_features: int = 64, width: float = 0.4) -> Features:
        return features.Fourier.from_space(
            self._space, n_features, width, sample=self._open_bounds_sample()
        )

    def radial_basis(self, n_features: int = 64, width: float | None = None) -> Features:
        return features.RadialBasis.fit(self._sample(), n_features, width)

    def kmeans(self, n_clusters: int = 100) -> Features:
        return features.KMeansAggregation.fit(self._sample(), n_clusters, seed=0)


FEATURE_KINDS = {
    "default": "one-hot where states can be counted, else tiles, else linear",
    "constant": "a single feature that is always 1",
    "one-hot": "one feature for each state",
    "binary": "a constant and the state's bits",
    "linear": "a constant and the scaled observation",
    "table": "the rows of `matrix`",
    "tiles": "tile coding, with `tiles` and `tilings`",
    "grid": "a grid of `bins` cells each way",
    "fourier": "`n_features` random cosines of a given `width`",
    "radial-basis": "Gaussians around `n_features` centres",
    "kmeans": "the nearest of `n_clusters` centres",
}
