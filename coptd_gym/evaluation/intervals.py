"""A value with its sampling error and its possible bias, and the interval that follows."""

import functools
import json
import math
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import scipy

from coptd_gym._core.checks import Array
from coptd_gym.reports.estimates import USUAL, Confidence, Estimate

ROUNDING = 1e-9  # An exact answer keeps this relative width, so that rounding cannot make it miss.
_TIGHTEST_AT = 30_000  # Anytime intervals are tightest after this many steps, a common run length.
_WHILE_GROWING = 0.9  # This share of the error budget is spent before any step is dropped.


@functools.cache
def calibration() -> dict[str, Any]:
    """The fitted constants of calibration.json, which scripts/calibrate.py writes."""
    text = resources.files("coptd_gym.evaluation").joinpath("calibration.json").read_text("utf-8")
    return dict(json.loads(text))


def normal_quantile(level: float) -> float:
    """The half-width of a standard normal's central interval."""
    return float(scipy.special.ndtri((1 + level) / 2))


def repeated_look_factor(confidence: Confidence) -> float:
    """How much wider sampling noise must count, for the intervals of all looks to hold together.

    While the sample grows, this is the mixture boundary of Waudby-Smith et al., arXiv:2103.06476.
    Once old steps are dropped, the error no longer shrinks, and every `keep` steps bring an
    independent one. The k-th such period gets the share 1 / (k (k + 1)) of the remaining budget.
    """
    level, seen, keep = confidence[:3]
    if seen is None:
        return 1.0
    if seen <= keep:
        nu = 8.2 * max(seen, 1) / _TIGHTEST_AT  # The paper derives 8.2 for a level of 95%.
        budget = _WHILE_GROWING * (1 - level)
        z = math.sqrt(2 * (nu + 1) / nu * math.log(math.sqrt(nu + 1) / budget))
    else:
        period = math.ceil(seen / keep) - 1
        budget, z = (1 - _WHILE_GROWING) * (1 - level) / (period * (period + 1)), 4.0
        for _ in range(3):  # In one period, a moving average crosses z about z² + 2 times as often.
            z = -float(scipy.special.ndtri(budget / (z**2 + 2) / 2))
    return z / normal_quantile(level)


class Measurement(NamedTuple):
    """An estimate with everything that is known of its error.

    Attributes:
        value: The estimate.
        influence: Its sampling error is the sum of these, one for each independent block of steps.
        extra_variance: Sampling variance that the influence cannot show.
        bias: An allowance for bias on both sides.
        offsets: How far the value moves under each assumption that the log cannot rule out. They
            keep their names and signs, so that what two values share cancels in their difference.
        features: The calibration features from which part of `bias` was computed.
    """

    value: float
    influence: Array
    extra_variance: float = 0.0
    bias: float = 0.0
    offsets: Mapping[str, float] = {}
    features: Mapping[str, float] = {}

    def minus(self, other: "Measurement") -> "Measurement":
        """The difference. Two methods' own errors are at worst independent, and seldom opposed."""
        difference = weighted_sum([self, other], [1, -1])
        return difference._replace(bias=math.hypot(self.bias, other.bias))

    def over(self, other: "Measurement") -> "Measurement":
        """The quotient, to first order."""
        ratio, scale = np.divide(self.value, other.value), np.divide(1, other.value)
        return weighted_sum([self, other], [scale, -ratio * scale])._replace(value=ratio)

    def sampling_half_width(self, level: float = 0.95) -> float:
        """It widens where a few blocks carry the variance, by Satterthwaite's approximation."""
        scale = np.abs(self.influence).max()
        if len(self.influence) < 2 or not np.isfinite(scale):
            return math.inf
        squares = (self.influence / (scale or 1)) ** 2
        freedom = np.clip(2 * squares.sum() ** 2 / max((squares**2).sum(), 1), 2, len(squares))
        variance = scale**2 * squares.sum() * len(squares) / (len(squares) - 1)
        quantile = -scipy.special.stdtrit(freedom, (1 - level) / 2)
        return float(quantile * (variance + self.extra_variance) ** 0.5)

    def estimate(self, confidence: Confidence = USUAL) -> Estimate:
        """The shortest interval that reaches its level under the worst bias allowed."""
        value, offsets, level = float(self.value), [0.0, *self.offsets.values()], confidence.level
        # The allowances are sized for 95%. Their errors have heavier tails than a normal one.
        scale = normal_quantile(level) / normal_quantile(USUAL.level)
        scale **= calibration()["level_exponent"]
        noise = self.sampling_half_width(level) * repeated_look_factor(confidence)
        bias = scale * (self.bias + np.ptp(offsets) / 2)
        if not noise + bias < math.inf:
            return Estimate(value, -math.inf, math.inf)
        middle = value + scale * (min(offsets) + max(offsets)) / 2
        half = bias + noise * _share_needed(bias, noise, level) + ROUNDING * abs(value)
        # An offset to one side must not trim what noise alone needs on the other.
        low, high = min(middle - half, value - noise), max(middle + half, value + noise)
        return Estimate(value, float(low), float(high))

    def half_width(self) -> float:
        _, low, high = self.estimate()
        return (high - low) / 2


def _share_needed(bias: float, noise: float, level: float) -> float:
    """Of the noise's half-width. At the worst bias, only one tail of the noise can cause a miss."""
    z = normal_quantile(level)
    offset = z * bias / noise if bias < 2 * noise else 2 * z
    return float(scipy.special.chndtrix(level, 1, offset**2) ** 0.5 - offset) / z


def weighted_sum(parts: list[Measurement], weights: list[float] | Array) -> Measurement:
    """Of measurements from one log."""
    pairs = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight != 0]
    names = dict.fromkeys(name for _, part in pairs for name in part.offsets)
    return Measurement(
        sum(weight * part.value for weight, part in pairs),
        np.asarray(sum(weight * part.influence for weight, part in pairs)),
        sum(weight**2 * part.extra_variance for weight, part in pairs),
        sum(abs(weight) * part.bias for weight, part in pairs),
        {name: sum(w * part.offsets.get(name, 0.0) for w, part in pairs) for name in names},
    )


def with_allowance(total: Measurement, method: str, features: Mapping[str, float]) -> Measurement:
    """The total with the bias that these calibration features call for."""
    weights = calibration()["weights"][method]
    bias = total.bias + sum(weight * features[name] for name, weight in weights.items())
    return total._replace(bias=bias, features=features)


def effective_sample_size(weights: Array) -> float:
    """How many equally weighted steps the weighted ones are worth."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(weights.sum() ** 2 / (weights @ weights), posinf=0.0))
