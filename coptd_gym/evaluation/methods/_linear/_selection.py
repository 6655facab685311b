"""Finding the entries of an observation that the target's value does not depend on.

Under the behavior such an entry can be correlated with one that matters. Local features then
mislead wherever the target breaks the correlation, and dropping the entry removes that bias.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.data import GaussianBasis, PreparedLog
from coptd_gym.evaluation.methods._linear._features import FeatureModel

_MAX_ENTRIES = 8
_STEPS = 24_576
_CENTERS = 80
_GAIN = 0.97


class _Score(NamedTuple):
    residual: float  # the mean of δ²
    explained: float  # the part of it that the whole observation can predict


def relevant_entries(data: PreparedLog, rho: Array, probs: Array | None, gamma: float) -> list[int]:
    """Drop entries one at a time, for as long as small trial fits get better without them."""
    points = data.scaled
    entries, steps = list(range(points.shape[1])), min(data.steps, _STEPS)
    if not 1 < len(entries) <= _MAX_ENTRIES or steps < 50 * _CENTERS:
        return entries
    judge = GaussianBasis(points, steps, 2 * _CENTERS, 1.5, seed=1)(slice(steps))
    groups = np.zeros(steps) if probs is None or data.action is None else data.action[:steps]
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    tests = [
        (rows, judge[rows], np.linalg.pinv(judge[rows].T @ judge[rows], 1e-10, hermitian=True))
        for rows in members
    ]

    def score(kept: list[int]) -> _Score:
        basis = GaussianBasis(points[:, kept], steps, _CENTERS, 2.5)
        model = FeatureModel(data, basis, rho, probs, steps)
        q = model.solver(gamma)(model.rewards[:, :1])
        found = [model.predict(part, q, q, q) for part in data.parts(steps)]
        change = np.concatenate([gamma * each.next_v - each.q for each in found])[:, 0]
        delta = model.weight[:steps] * (data.log.reward[:steps] + change)
        sums = [(delta[rows] @ features, inverse) for rows, features, inverse in tests]
        return _Score(
            np.mean(delta**2), sum(each @ inverse @ each for each, inverse in sums) / steps
        )

    present = score(entries)
    while len(entries) > 1:
        trials = [
            (score(kept), kept) for kept in ([e for e in entries if e != gone] for gone in entries)
        ]
        # In a noisy task a flat value has small residuals too, but they are predictable.
        better = [
            (trial, kept)
            for trial, kept in trials
            if trial.residual < _GAIN * present.residual and trial.explained < present.explained
        ]
        if not better:
            break
        present, entries = min(better)
    return entries
