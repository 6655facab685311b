"""A number with everything that is known of its error, and the interval that follows."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import scipy

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.storage import json_number
from coptd_gym.reports.calibration import allowance, calibration

Quantity: TypeAlias = Literal["discounted_return", "episode_return", "average_reward"]
QUANTITIES: tuple[str, ...] = get_args(Quantity)

_ROUNDING = 1e-9
_TIGHTEST_AT = 30_000  # Intervals that hold at all looks are tightest after this many steps.


class Confidence(NamedTuple):
    """How sure an interval must be.

    Attributes:
        level: The chance with which it should hold the truth.
        steps_seen: If given, all intervals of a run must hold together, and the run has had this
            many steps.
    """

    level: float = 0.95
    steps_seen: int | None = None

    @classmethod
    def checked(cls, level: Any, steps_seen: int | None = None) -> "Confidence":
        return cls(checks.number("level", level, 0, 1, open_low=True, open_high=True), steps_seen)

    def over_all_looks(self) -> float:
        """The factor on sampling noise that repeated looks call for.

        It is the mixture boundary of Waudby-Smith et al., arXiv:2103.06476, as a multiple of a
        fixed interval's width.
        """
        if self.steps_seen is None:
            return 1.0
        nu = 8.2 * max(self.steps_seen, 1) / _TIGHTEST_AT
        reach = math.sqrt(2 * (nu + 1) / nu * math.log(math.sqrt(nu + 1) / (1 - self.level)))
        return reach / _normal_reach(self.level)

    def __str__(self) -> str:
        return f"{100 * self.level:g}%{'' if self.steps_seen is None else ' anytime'} interval"


USUAL = Confidence()


def _normal_reach(level: float) -> float:
    return float(scipy.special.ndtri((1 + level) / 2))


def written(number: float) -> str:
    """A number for a table, which never shows "nan" or "-0"."""
    return f"{number + 0.0:.4g}" if math.isfinite(number) else "unknown"


class Estimate(NamedTuple):
    """A number with its interval, which is a 95% interval unless another level was asked for.

    >>> print(Estimate(1.5, 1.0, 2.0))
    1.5 [1, 2]

    Attributes:
        value: The estimate. Where the interval is infinite, it is only a guess.
        low: The interval's lower end, or −∞ if the data cannot say.
        high: Its upper end, or ∞ if the data cannot say.
    """

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if math.isinf(self.high - self.low):
            return "unknown"
        return "{} [{}, {}]".format(*map(written, self))

    def to_dict(self) -> dict[str, float | None]:
        """The three numbers by name, with None for one that is not finite.

        >>> import coptd_gym as cg
        >>> cg.Estimate(1.0, 0.5, float("inf")).to_dict()
        {'value': 1.0, 'low': 0.5, 'high': None}
        """
        return {name: json_number(number) for name, number in self._asdict().items()}


class Measurement(NamedTuple):
    """A value whose sampling error is the sum of `terms`, one for each independent block of steps.

    `extra_variance` is noise that the terms cannot show, and `bias` an allowance on both sides.
    `shifts` says how far the value moves under each assumption that the log cannot rule out. They
    keep their names and signs, so that what two values share cancels in their difference.
    `evidence` is what a calibrated `bias` was computed from.
    """

    value: float
    terms: Array
    extra_variance: float = 0.0
    bias: float = 0.0
    shifts: Mapping[str, float] = {}
    evidence: Mapping[str, float] = {}

    def minus(self, other: "Measurement") -> "Measurement":
        """The difference. Two methods' own errors are at worst independent, and seldom opposed."""
        difference = weighted_sum([self, other], [1, -1])
        return difference._replace(bias=math.hypot(self.bias, other.bias))

    def over(self, other: "Measurement") -> "Measurement":
        """The quotient, to first order."""
        ratio, scale = np.divide(self.value, other.value), np.divide(1, other.value)
        return weighted_sum([self, other], [scale, -ratio * scale])._replace(value=ratio)

    def noise(self, level: float = 0.95) -> float:
        """The half-width from sampling alone. It widens where a few blocks carry the variance."""
        scale = np.abs(self.terms).max()
        if len(self.terms) < 2 or not np.isfinite(scale):
            return math.inf
        squares = (self.terms / (scale or 1)) ** 2
        freedom = np.clip(2 * squares.sum() ** 2 / max((squares**2).sum(), 1), 2, len(squares))
        variance = scale**2 * squares.sum() * len(squares) / (len(squares) - 1)
        return float(
            scipy.special.stdtrit(freedom, (1 + level) / 2)
            * (variance + self.extra_variance) ** 0.5
        )

    def estimate(self, confidence: Confidence = USUAL) -> Estimate:
        value, shifts = float(self.value), [0.0, *self.shifts.values()]
        level = confidence.level
        # The allowances are sized for 95%. Their errors have heavier tails than a normal one.
        scale = (_normal_reach(level) / _normal_reach(USUAL.level)) ** calibration()[
            "level_exponent"
        ]
        noise = self.noise(level) * confidence.over_all_looks()
        bias = scale * (self.bias + np.ptp(shifts) / 2)
        if not noise + bias < math.inf:
            return Estimate(value, -math.inf, math.inf)
        middle = value + scale * (min(shifts) + max(shifts)) / 2
        half = bias + noise * _share_needed(bias, noise, level) + _ROUNDING * abs(value)
        # A shift to one side must not trim what noise alone needs on the other.
        return Estimate(
            value,
            float(min(middle - half, value - noise)),
            float(max(middle + half, value + noise)),
        )

    def half_width(self) -> float:
        _, low, high = self.estimate()
        return (high - low) / 2


def _share_needed(bias: float, noise: float, level: float) -> float:
    """Of the noise's half-width. At the worst bias, only one tail of the noise can cause a miss."""
    z = _normal_reach(level)
    offset = z * bias / noise if bias < 2 * noise else 2 * z
    return float(scipy.special.chndtrix(level, 1, offset**2) ** 0.5 - offset) / z


def weighted_sum(parts: list[Measurement], weights: list[float] | Array) -> Measurement:
    """Of measurements from one log."""
    pairs = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight != 0]
    names = dict.fromkeys(name for _, part in pairs for name in part.shifts)
    return Measurement(
        sum(weight * part.value for weight, part in pairs),
        np.asarray(sum(weight * part.terms for weight, part in pairs)),
        sum(weight**2 * part.extra_variance for weight, part in pairs),
        sum(abs(weight) * part.bias for weight, part in pairs),
        {name: sum(w * part.shifts.get(name, 0.0) for w, part in pairs) for name in names},
    )


def with_allowance(total: Measurement, method: str, evidence: Mapping[str, float]) -> Measurement:
    """The total with the bias that this evidence calls for."""
    bias = total.bias + allowance(calibration()["weights"][method], evidence)
    return total._replace(bias=bias, evidence=evidence)


def effective_sample_size(weights: Array) -> float:
    """How many equally weighted steps the weighted ones are worth."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(weights.sum() ** 2 / (weights @ weights), posinf=0.0))
