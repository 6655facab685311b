"""A reward model for single decisions. Each row is predicted by a fit that has not seen it."""

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.data import GaussianBasis, PreparedLog

_FOLDS = 3
_RIDGES = (3.0, 30.0, 300.0, 3000.0, 1e12)
_FEW_VALUES, _MAX_INDICATORS, _CENTERS = 24, 120, 24
_MAX_NUMBERS = 2**25  # in the actions' Gram matrices


class RewardModel:
    """Ridge regression on the context, and then for each action on what that leaves.

    Attributes:
        taken: the prediction for each logged action.
    """

    def __init__(self, data: PreparedLog) -> None:
        assert data.action is not None and data.actions is not None
        self._data, self._fold, n = data, np.arange(data.steps) % _FOLDS, data.actions.n
        self._indicators = _indicators(data.points.reshape(data.steps, -1))
        self._smooth = GaussianBasis(data.scaled, data.steps, _CENTERS, 1.5)
        self._width = _MAX_NUMBERS
        self._width = min(
            self._features(slice(1)).shape[1], max(1, int((_MAX_NUMBERS / n / _FOLDS) ** 0.5))
        )
        grams = np.zeros((_FOLDS, n, self._width, self._width))
        sums = np.zeros((_FOLDS, n, self._width))
        self._mean, group = data.log.reward.mean(), self._fold * n + data.action
        for part in data.parts():
            x, reward = self._features(part), data.log.reward[part] - self._mean
            for key in np.unique(group[part]):
                rows = group[part] == key
                grams[divmod(key, n)] += x[rows].T @ x[rows]
                sums[divmod(key, n)] += reward[rows] @ x[rows]
        other_grams, other_sums = grams.sum(axis=0) - grams, sums.sum(axis=0) - sums

        def best_fit(gram: Array, wanted: Array, base: Array) -> Array:
            fits = [
                base
                + np.linalg.solve(gram + ridge * np.eye(len(base.T)), wanted[..., None])[..., 0]
                for ridge in _RIDGES
            ]
            errors = [np.sum(w * ((grams @ w[..., None])[..., 0] - 2 * sums)) for w in fits]
            return np.asarray(fits[int(np.argmin(errors))])

        shared = best_fit(
            other_grams.sum(1, keepdims=True),
            other_sums.sum(1, keepdims=True),
            np.zeros(self._width),
        )
        self._weights = best_fit(
            other_grams, other_sums - (other_grams @ shared[..., None])[..., 0], shared
        )
        self.taken = np.concatenate(
            [
                np.take_along_axis(self.every_action(part), data.action[part, None], 1)[:, 0]
                for part in data.parts()
            ]
        )

    def every_action(self, part: slice) -> Array:
        x, fold = self._features(part), self._fold[part]
        predicted = np.empty((len(x), self._weights.shape[1]))
        for k, weights in enumerate(self._weights):
            predicted[fold == k] = self._mean + x[fold == k] @ weights.T
        return predicted

    def _features(self, part: slice) -> Array:
        smooth, rows = self._smooth(part), self._data.points[part]
        flags = [
            rows.reshape(len(rows), -1)[:, [entry]] == values
            for entry, values in self._indicators.items()
        ]
        return np.hstack([smooth[:, :1], self._data.scaled[part], *flags, smooth[:, 1:]])[
            :, : self._width
        ]


def _indicators(rows: Array) -> dict[int, Array]:
    """The values of each entry that looks like a category."""
    found: dict[int, Array] = {}
    for entry, column in enumerate(rows[:: 1 + len(rows) // 20_000].T):
        values = np.unique(column)
        if 2 < len(values) <= _FEW_VALUES and sum(map(len, found.values())) < _MAX_INDICATORS:
            found[entry] = values
    return found
