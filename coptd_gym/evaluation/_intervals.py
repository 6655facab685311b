"""From error terms to 95% intervals."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from coptd_gym._checks import Array

_ROUNDING = 1e-9


class Estimate(NamedTuple):
    """A number with its 95% interval. Infinite ends mean that the data cannot say."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if math.isinf(self.high - self.low):
            return "unknown"
        return f"{self.value:.4g} [{self.low:.4g}, {self.high:.4g}]"

    def to_dict(self) -> dict[str, float | None]:
        return {name: json_number(number) for name, number in self._asdict().items()}


def json_number(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


class Uncertain(NamedTuple):
    """A value whose error is the sum of `terms`, one for each independent block of the log.

    `hidden` is variance that the terms cannot show, and `bias` an allowance for systematic error.
    """

    value: float
    terms: Array
    hidden: float = 0.0
    bias: float = 0.0

    def minus(self, other: "Uncertain") -> "Uncertain":
        """The difference of two estimates from one log; their shared noise cancels."""
        hidden, bias = self.hidden + other.hidden, self.bias + other.bias
        return Uncertain(self.value - other.value, self.terms - other.terms, hidden, bias)

    def over(self, other: "Uncertain") -> "Uncertain":
        """The quotient, to first order."""
        ratio, size = np.divide(self.value, other.value), np.abs(other.value)
        return Uncertain(
            ratio,
            (self.terms - ratio * other.terms) / size,
            (self.hidden + ratio**2 * other.hidden) / size**2,
            (self.bias + abs(ratio) * other.bias) / size,
        )

    def noise(self) -> float:
        """The half-width from sampling alone. It widens where a few blocks carry the variance."""
        scale = np.abs(self.terms).max()
        if len(self.terms) < 2 or not np.isfinite(scale):
            return math.inf
        squares = (self.terms / (scale or 1)) ** 2
        freedom = np.clip(2 * squares.sum() ** 2 / max((squares**2).sum(), 1), 2, len(squares))
        variance = scale**2 * squares.sum() * len(squares) / (len(squares) - 1) + self.hidden
        return float(scipy.special.stdtrit(freedom, 0.975) * math.sqrt(variance))

    def estimate(self) -> Estimate:
        half = self.noise() + self.bias + _ROUNDING * abs(self.value)
        half = float(half) if half < math.inf else math.inf
        return Estimate(float(self.value), float(self.value) - half, float(self.value) + half)
