"""A number with everything that is known of its error, and the 95% interval that follows."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import scipy

from coptd_gym._checks import Array
from coptd_gym._storage import json_number

Quantity: TypeAlias = Literal["discounted_return", "episode_return", "average_reward"]
QUANTITIES: tuple[str, ...] = get_args(Quantity)

_ROUNDING = 1e-9


class Estimate(NamedTuple):
    """A number with its 95% interval.

    >>> print(Estimate(1.5, 1.0, 2.0))
    1.5 [1, 2]

    Attributes:
        value: the estimate. Where the interval is infinite, it is only a guess.
        low: the interval's lower end, or −∞ if the data cannot say.
        high: its upper end, or ∞ if the data cannot say.
    """

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if math.isinf(self.high - self.low):
            return "unknown"
        return f"{self.value:.4g} [{self.low:.4g}, {self.high:.4g}]"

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
    """

    value: float
    terms: Array
    extra_variance: float = 0.0
    bias: float = 0.0
    shifts: Mapping[str, float] = {}

    def minus(self, other: "Measurement") -> "Measurement":
        return weighted_sum([self, other], [1, -1])

    def over(self, other: "Measurement") -> "Measurement":
        """The quotient, to first order."""
        ratio, scale = np.divide(self.value, other.value), np.divide(1, other.value)
        return weighted_sum([self, other], [scale, -ratio * scale])._replace(value=ratio)

    def noise(self) -> float:
        """The half-width from sampling alone. It widens where a few blocks carry the variance."""
        scale = np.abs(self.terms).max()
        if len(self.terms) < 2 or not np.isfinite(scale):
            return math.inf
        squares = (self.terms / (scale or 1)) ** 2
        freedom = np.clip(2 * squares.sum() ** 2 / max((squares**2).sum(), 1), 2, len(squares))
        variance = scale**2 * squares.sum() * len(squares) / (len(squares) - 1)
        return float(
            scipy.special.stdtrit(freedom, 0.975) * (variance + self.extra_variance) ** 0.5
        )

    def estimate(self) -> Estimate:
        value, shifts = float(self.value), [0.0, *self.shifts.values()]
        noise, bias = self.noise(), self.bias + np.ptp(shifts) / 2
        if not noise + bias < math.inf:
            return Estimate(value, -math.inf, math.inf)
        middle = value + (min(shifts) + max(shifts)) / 2
        half = bias + noise * _share_needed(bias, noise) + _ROUNDING * abs(value)
        return Estimate(value, float(middle - half), float(middle + half))

    def half_width(self) -> float:
        _, low, high = self.estimate()
        return (high - low) / 2


def _share_needed(bias: float, noise: float) -> float:
    """Of the noise's half-width. At the worst bias, only one tail of the noise can cause a miss."""
    z = scipy.special.ndtri(0.975)
    offset = z * bias / noise if bias < 2 * noise else 2 * z
    return float(scipy.special.chndtrix(0.95, 1, offset**2) ** 0.5 - offset) / z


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


def effective_sample_size(weights: Array) -> float:
    """How many equally weighted steps the weighted ones are worth."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(weights.sum() ** 2 / (weights @ weights), posinf=0.0))
