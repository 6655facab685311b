"""Choosing models for a log, and combining their fits. Their disagreement measures the bias."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation._bases import GivenBasis, RadialBasis, standardized
from coptd_gym.evaluation._data import Data
from coptd_gym.evaluation._fit import Fit, fit
from coptd_gym.evaluation._intervals import Uncertain
from coptd_gym.evaluation._models import FeatureModel, TableModel
from coptd_gym.evaluation._ratios import Ratios
from coptd_gym.evaluation._selection import relevant_entries
from coptd_gym.features._base import Features, is_one_hot, safe_encode

_CENTERS = 300
_SHAPES = ((1.0, 2.0), (1.0, 1.3), (0.6, 1.0))  # the share of the centres, and the bumps' width
_MAX_WEIGHTS = 1200
_MAX_GIVEN_WEIGHTS = 2500
_FEW_ACTIONS = 8
_STEPS_PER_WEIGHT = 30

# Each reported quantity is one total, or one over another.
_EPISODIC = {
    "discounted_return": ("discounted",),
    "episode_return": ("episode",),
    "average_reward": ("episode", "length"),
}
_ENDLESS: dict[str, tuple[str, ...]] = {"average_reward": ("long_run",)}


class Answer(NamedTuple):
    quantities: dict[str, Uncertain]
    best: Fit  # the fit that diagnostics and baselines use
    is_table: bool


def answer(
    data: Data, ratios: Ratios, gamma: float, features: Features | None, trust_rho: bool
) -> Answer:
    """Without `trust_rho`, fits that can do without the behavior's probabilities do."""
    recipes = _EPISODIC if data.episodes else _ENDLESS
    # Looking back multiplies the weights' variance by β² E[ρ²] a step, which must stay below 1.
    beta = float(min(0.9, np.sqrt(0.85 / max(np.mean(ratios.rho**2), 1)))) if trust_rho else 0.0
    is_table = data.states is not None and ratios.probs is not None
    if is_table:
        fits = [fit(TableModel(data, ratios), data, ratios, gamma, 0.0)]
    else:
        fits = _feature_fits(data, ratios, gamma, beta, recipes)
    found = {name: _combined(fits, data, gamma, recipe) for name, recipe in recipes.items()}
    if features is None or (is_table and _tells_states_apart(data, features)):
        return Answer(found, _best(fits, data, gamma), is_table)
    basis = GivenBasis(data, features, _MAX_GIVEN_WEIGHTS)
    by_action = _by_action(ratios) and basis.size * _copies(ratios) <= _MAX_GIVEN_WEIGHTS
    given = fit(FeatureModel(data, ratios, basis, by_action), data, ratios, gamma, beta)
    for name, recipe in recipes.items():
        own, check = _combined([given], data, gamma, recipe), found[name]
        spread = max(check.noise() - own.noise(), 0) + check.bias
        found[name] = own._replace(bias=max(own.bias, abs(own.value - check.value) + spread))
    return Answer(found, given._replace(unknown=fits[0].unknown), False)


def _tells_states_apart(data: Data, features: Features) -> bool:
    if not is_one_hot(features):
        return False
    cells = safe_encode(features, data.one_point_per_state()).indices
    return len(np.unique(cells)) == len(cells)


def _copies(ratios: Ratios) -> int:
    return 1 if ratios.probs is None else ratios.probs.shape[1]


def _by_action(ratios: Ratios) -> bool:
    """With a basis for each action, an estimated behavior enters the correction only."""
    return ratios.probs is not None and (ratios.estimated or _copies(ratios) <= _FEW_ACTIONS)


def _feature_fits(
    data: Data, ratios: Ratios, gamma: float, beta: float, recipes: dict[str, tuple[str, ...]]
) -> list[Fit]:
    points, by_action = standardized(data), _by_action(ratios)
    entries = relevant_entries(data, ratios, points, min(gamma, 0.999), by_action)
    weights = min(_MAX_WEIGHTS, data.steps // _STEPS_PER_WEIGHT)
    centers = min(_CENTERS, weights // (_copies(ratios) if by_action else 1))

    def fitted(chosen: Array, share: float, width: float, seed: int) -> Fit:
        basis = RadialBasis(chosen, data.steps, max(2, int(share * centers)), width, seed)
        return fit(FeatureModel(data, ratios, basis, by_action), data, ratios, gamma, beta)

    fits = [fitted(points[:, entries], *shape, seed) for seed, shape in enumerate(_SHAPES)]
    if any(
        sum(_is_sane(each, data, gamma, recipe) for each in fits) < 2 for recipe in recipes.values()
    ):
        fits.append(fitted(points[:, entries], 1.0, 0.0, 0))
    if len(entries) < points.shape[1]:  # the dropped entries may matter after all
        fits.append(fitted(points, 0.4, 2.0, 0))
    return fits


def _limits(data: Data, gamma: float, total: str) -> tuple[float, float]:
    """What a total can be, given the rewards seen."""
    low, high = float(data.log.reward.min()), float(data.log.reward.max())
    steps = min(1 / max(1 - gamma, 1e-9) if total == "discounted" else data.time_limit or 1e9, 1e9)
    if total == "long_run":
        return low, high
    if total == "length":
        return 1.0, steps
    return min(low, low * steps), max(high, high * steps)


def _is_sane(each: Fit, data: Data, gamma: float, recipe: tuple[str, ...]) -> bool:
    """Off-policy least squares can be unstable, which shows as an impossible total."""
    for total in recipe:
        low, high = _limits(data, gamma, total)
        slack = 0.05 * (high - low) + 1e-3 * max(abs(low), abs(high)) + 1e-12
        values = (each.uncorrected[total], each.totals[total].value)
        least = 0 if total == "length" else low - slack
        if not all(least <= value <= high + slack for value in values):
            return False
        if not each.totals[total].noise() <= high - low + slack:
            return False
    return True


def _best(fits: list[Fit], data: Data, gamma: float) -> Fit:
    return min(
        fits, key=lambda each: (not _is_sane(each, data, gamma, tuple(each.totals)), each.residual)
    )


def _readings(each: Fit, recipe: tuple[str, ...]) -> Iterator[Uncertain]:
    """A quantity with the correction, and then without it."""
    plain = {name: each.totals[name]._replace(value=each.uncorrected[name]) for name in recipe}
    for totals in (each.totals, plain):
        first, *divisor = (totals[name] for name in recipe)
        yield first.over(divisor[0]) if divisor else first


def _combined(fits: list[Fit], data: Data, gamma: float, recipe: tuple[str, ...]) -> Uncertain:
    sane = [each for each in fits if _is_sane(each, data, gamma, recipe)]
    limits = _limits(data, gamma, recipe[0] if len(recipe) == 1 else "long_run")
    if not sane:
        with np.errstate(all="ignore"):
            guess = np.nan_to_num(next(_readings(fits[0], recipe)).value)
        return Uncertain(float(np.clip(guess, *limits)), np.zeros(data.block.max() + 1), 0, np.inf)
    corrected, plain = zip(*(_readings(each, recipe) for each in sane), strict=True)
    # A fit counts for less if its residuals are large, or if it is far noisier than another.
    noise = np.array([each.noise() for each in corrected])
    residuals = np.array([each.residual for each in sane]) + 1e-300
    costs = residuals * np.maximum(noise, 4 * noise.min()) ** 2
    weights = 1 / (costs + 1e-9 * costs.max() + 1e-300)
    weights /= weights.sum()
    value, terms, hidden, bias = (weights @ np.array(each) for each in zip(*corrected, strict=True))
    # So does its dissent, some of which is then its own fault and no evidence of bias.
    distances = np.abs(
        [[each.value - value for each in readings] for readings in (corrected, plain)]
    )
    own_noise = np.maximum(noise - 2 * noise.min(), 0)
    dissent = (distances - own_noise) * np.sqrt(residuals.min() / residuals)
    return Uncertain(float(np.clip(value, *limits)), terms, hidden, bias + max(0.0, dissent.max()))
