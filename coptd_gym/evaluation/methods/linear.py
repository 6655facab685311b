"""The linear method: least-squares values and state ratios on features chosen from the log."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.agents._least_squares.feature_model import FeatureModel
from coptd_gym.agents._least_squares.fitting import (
    Fit,
    best_fit,
    count_sane,
    fit,
    look_back_rate,
    quantities_of,
    result_of,
)
from coptd_gym.evaluation.methods.interface import Method
from coptd_gym.logs.bases import GaussianBasis, GivenBasis
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.findings import Finding, beyond_the_log, too_coarse
from coptd_gym.reports.intervals import QUANTITIES, Measurement
from coptd_gym.reports.results import MethodResult

_CENTERS = 300
_SHAPES = ((1.0, 2.0), (1.0, 1.3), (0.6, 1.0))  # the share of the centres, and their width
_QUICK_SHAPES = ((0.35, 2.0), (0.25, 1.3))
_MAX_WEIGHTS = 1200
_MAX_GIVEN_WEIGHTS = 2500
_FEW_ACTIONS = 8
_STEPS_PER_WEIGHT = 30
_CAVEAT = (
    "Linear fits tend to err alike on a trained policy, and then their interval is too narrow. "
    'Where it applies, the learned model (method="model") is far more reliable.'
)
_MAX_ENTRIES = 8
_TRIAL_STEPS = 24_576
_TRIAL_CENTERS = 80
_GAIN = 0.97


class LinearMethod(Method):
    def obstacle(self, target: TargetActions) -> str | None:
        if self.data.is_rich and self.settings.features is None:
            return (
                'it cannot learn from images or text. Use method="neural", or pass features= '
                "with a few numbers that describe an observation"
            )
        if target.rho is not None:
            return None
        return (
            "it needs importance ratios: a target with a density, and the behavior's probabilities "
            "as `behavior` or `behavior_prob`"
        )

    def estimate(self, target: TargetActions) -> MethodResult:
        assert target.rho is not None
        data, gamma = self.data, self.settings.gamma
        # With a basis for each action, an estimated behavior enters the correction only.
        is_few = data.actions is not None and data.actions.n <= _FEW_ACTIONS
        probs = target.probs if is_few or target.behavior.is_estimated else None

        beta = look_back_rate(target.rho) * target.rho_is_plausible()
        if self.settings.features is None:
            fits = self._own_fits(target.rho, probs, beta)
        else:
            fits = [self._given_fit(target.rho, probs, beta)]
        quantities, best = quantities_of(fits, data, gamma), best_fit(fits, data, gamma)
        findings = [*_extrapolation(best.main[0], target), *too_coarse(quantities)]
        return dataclasses.replace(
            result_of(best, quantities, self._on_policy, findings), rests_on_rho=True, note=_CAVEAT
        )

    @functools.cached_property
    def _on_policy(self) -> dict[str, Measurement]:
        data, gamma, ones = self.data, self.settings.gamma, np.ones(self.data.steps)
        size = int(np.clip(data.steps // _STEPS_PER_WEIGHT, 2, _CENTERS // 2))
        basis: Any
        if data.is_rich and self.settings.features is not None:
            basis = GivenBasis(data, [self.settings.features], _MAX_GIVEN_WEIGHTS)
        else:
            basis = GaussianBasis(data.scaled, data.steps, size, 2.0)
        model = FeatureModel(data, basis, ones, None)
        return quantities_of([fit(model, data, gamma, ones, 0.99)], data, gamma)

    def _given_fit(self, rho: Array, probs: Array | None, beta: float) -> Fit:
        assert self.settings.features is not None
        basis = GivenBasis(self.data, [self.settings.features], _MAX_GIVEN_WEIGHTS)
        if probs is not None and basis.size * probs.shape[1] > _MAX_GIVEN_WEIGHTS:
            probs = None
        return fit(
            FeatureModel(self.data, basis, rho, probs), self.data, self.settings.gamma, rho, beta
        )

    def _own_fits(self, rho: Array, probs: Array | None, beta: float) -> list[Fit]:
        data, gamma, points = self.data, self.settings.gamma, self.data.scaled
        weights = min(_MAX_WEIGHTS, data.steps // _STEPS_PER_WEIGHT)
        centers = min(_CENTERS, weights // (1 if probs is None else probs.shape[1]))

        def fitted(chosen: Array, share: float, width: float, seed: int) -> Fit:
            basis = GaussianBasis(chosen, data.steps, max(2, int(share * centers)), width, seed)
            return fit(FeatureModel(data, basis, rho, probs), data, gamma, rho, beta)

        if self.settings.leading:
            return [fitted(points, *shape, seed) for seed, shape in enumerate(_QUICK_SHAPES)]
        entries = relevant_entries(data, rho, probs, min(gamma, 0.999))
        fits = [fitted(points[:, entries], *shape, seed) for seed, shape in enumerate(_SHAPES)]
        if count_sane(fits, data, gamma) < 2:
            fits.append(fitted(points[:, entries], 1.0, 0.0, 0))
        if len(entries) < points.shape[1]:  # the dropped entries may matter after all
            fits.append(fitted(points, 0.4, 2.0, 0))
        return fits


def _extrapolation(weights: Array, target: TargetActions) -> list[Finding]:
    """Only by extrapolating can a fit give steps a negative weight."""
    share = 1 - weights.sum() / max(np.abs(weights).sum(), 1e-300)
    if target.behavior.is_estimated and np.mean(np.asarray(target.rho)) < 0.85:
        share = 1.0
    return [] if share <= 0.5 else [beyond_the_log(() if share < 0.8 else QUANTITIES)]


class _Score(NamedTuple):
    residual: float  # the mean of δ²
    explained: float  # the part of it that the whole observation can predict


def relevant_entries(data: PreparedLog, rho: Array, probs: Array | None, gamma: float) -> list[int]:
    """Drop entries one at a time, for as long as small trial fits get better without them.

    Under the behavior, an entry that does not matter can be correlated with one that does. Local
    features then mislead wherever the target breaks the correlation.
    """
    points = data.scaled
    entries, steps = list(range(points.shape[1])), min(data.steps, _TRIAL_STEPS)
    if not 1 < len(entries) <= _MAX_ENTRIES or steps < 50 * _TRIAL_CENTERS:
        return entries
    judge = GaussianBasis(points, steps, 2 * _TRIAL_CENTERS, 1.5, seed=1)(slice(steps))
    groups = np.zeros(steps) if probs is None or data.action is None else data.action[:steps]
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    tests = [
        (rows, judge[rows], np.linalg.pinv(judge[rows].T @ judge[rows], 1e-10, hermitian=True))
        for rows in members
    ]

    def score(kept: list[int]) -> _Score:
        basis = GaussianBasis(points[:, kept], steps, _TRIAL_CENTERS, 2.5)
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
