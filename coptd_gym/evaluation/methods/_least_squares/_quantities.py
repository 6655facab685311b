"""From fits to the reported quantities. The fits' disagreement measures their bias."""

from collections.abc import Iterator

import numpy as np

from coptd_gym.evaluation.data import Measurement, PreparedLog, weighted_sum
from coptd_gym.evaluation.methods._least_squares._fit import Fit

# Each reported quantity is one total, or one over another.
_EPISODIC = {
    "discounted_return": ("discounted",),
    "episode_return": ("episode",),
    "average_reward": ("episode", "length"),
}
_ENDLESS: dict[str, tuple[str, ...]] = {"average_reward": ("long_run",)}


def quantities_of(fits: list[Fit], data: PreparedLog, gamma: float) -> dict[str, Measurement]:
    formulas = _EPISODIC if data.episodes else _ENDLESS
    return {name: _combined(fits, data, gamma, formula) for name, formula in formulas.items()}


def count_sane(fits: list[Fit], data: PreparedLog, gamma: float) -> int:
    """How many fits can be used for the quantity that has the fewest."""
    formulas = (_EPISODIC if data.episodes else _ENDLESS).values()
    return min(sum(_is_sane(each, data, gamma, formula) for each in fits) for formula in formulas)


def _limits(data: PreparedLog, gamma: float, total: str) -> tuple[float, float]:
    """What a total can be, given the rewards seen."""
    low, high = float(data.log.reward.min()), float(data.log.reward.max())
    steps = min(1 / max(1 - gamma, 1e-9) if total == "discounted" else data.time_limit or 1e9, 1e9)
    if total == "long_run":
        return low, high
    if total == "length":
        return 1.0, steps
    return min(low, low * steps), max(high, high * steps)


def _is_sane(each: Fit, data: PreparedLog, gamma: float, formula: tuple[str, ...]) -> bool:
    """Off-policy least squares can be unstable, which shows as an impossible total."""
    for total in formula:
        low, high = _limits(data, gamma, total)
        slack = 0.05 * (high - low) + 1e-3 * max(abs(low), abs(high)) + 1e-12
        values = (each.uncorrected[total], each.totals[total].value)
        least = 0 if total == "length" else low - slack
        if not all(least <= value <= high + slack for value in values):
            return False
        if not each.totals[total].noise() <= high - low + slack:
            return False
    return True


def best_fit(fits: list[Fit], data: PreparedLog, gamma: float) -> Fit:
    return min(
        fits, key=lambda each: (not _is_sane(each, data, gamma, tuple(each.totals)), each.residual)
    )


def _readings(each: Fit, formula: tuple[str, ...]) -> Iterator[Measurement]:
    """A quantity with the correction, and then without it."""
    plain = {name: each.totals[name]._replace(value=each.uncorrected[name]) for name in formula}
    for totals in (each.totals, plain):
        first, *divisor = (totals[name] for name in formula)
        yield first.over(divisor[0]) if divisor else first


def _combined(
    fits: list[Fit], data: PreparedLog, gamma: float, formula: tuple[str, ...]
) -> Measurement:
    sane = [each for each in fits if _is_sane(each, data, gamma, formula)]
    limits = _limits(data, gamma, formula[0] if len(formula) == 1 else "long_run")
    if not sane:
        with np.errstate(all="ignore"):
            guess = np.nan_to_num(next(_readings(fits[0], formula)).value)
        return Measurement(
            float(np.clip(guess, *limits)), np.zeros(data.block.max() + 1), 0, np.inf
        )
    corrected, plain = zip(*(_readings(each, formula) for each in sane), strict=True)
    # A fit counts for less if its residuals are large, or if it is far noisier than another.
    noise = np.array([each.noise() for each in corrected])
    residuals = np.array([each.residual for each in sane]) + 1e-300
    costs = residuals * np.maximum(noise, 4 * noise.min()) ** 2
    weights = 1 / (costs + 1e-9 * costs.max() + 1e-300)
    weights /= weights.sum()
    mean = weighted_sum(list(corrected), weights)
    # So does its dissent, some of which is then its own fault and no evidence of bias.
    distances = np.abs(
        [[each.value - mean.value for each in readings] for readings in (corrected, plain)]
    )
    own_noise = np.maximum(noise - 2 * noise.min(), 0)
    dissent = (distances - own_noise) * np.sqrt(residuals.min() / residuals)
    return mean._replace(
        value=float(np.clip(mean.value, *limits)), bias=mean.bias + max(0.0, dissent.max())
    )
