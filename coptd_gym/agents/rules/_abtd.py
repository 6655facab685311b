"""ABTD(ζ) (after Mahmood, Yu and Sutton, 2017)."""

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym.agents._intake import Block, StepSize
from coptd_gym.agents.rules._cut_traces import CutTraceAgent
from coptd_gym.features import Features


class ABTD(CutTraceAgent):
    """Action-dependent bootstrapping: z ← γ ν₋ π₋ z + φ, with ν = min(ξ, 1 / max(π, μ)).

    >>> from coptd_gym import OneHot, Transition
    >>> agent = ABTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0, behavior_prob=0.5))
    >>> agent.value(0)
    0.5

    Its steps need `behavior_prob`, and discrete actions.

    Args:
        features: of the value.
        gamma: the discount.
        alpha: the step size: a number, a `Decay`, a function of the step count, or None for the
            default.
        lam: the trace's decay λ.
        theta0: the first weights; zeros by default.
        zeta: from 0 to 1, and by default `lam`, whose place it takes. It sets
            ξ = 2ζ ξ₀ + max(0, 2ζ − 1)(ξ_max − 2ξ₀).
        xi_zero: ξ₀, the least 1 / max(π, μ) over all states and actions.
        xi_max: the greatest.

    Raises:
        ValueError: if an argument is out of range.
    """

    _needs_prob = True

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
        zeta: float | None = None,
        xi_zero: float = 1.0,
        xi_max: float = 2.0,
    ) -> None:
        _checks.number("lam", lam, 0, 1)
        zeta = lam if zeta is None else _checks.number("zeta", zeta, 0, 1)
        super().__init__(features, gamma=gamma, alpha=alpha, lam=zeta, theta0=theta0)
        xi_zero = _checks.positive("xi_zero", xi_zero)
        xi_max = _checks.number("xi_max", xi_max, xi_zero)
        self._settings.update(xi_zero=xi_zero, xi_max=xi_max)
        self._xi = 2 * zeta * xi_zero + max(0, 2 * zeta - 1) * (xi_max - 2 * xi_zero)

    def _cuts(self, block: Block) -> Array:
        pi = block.rho * block.behavior_prob
        return np.asarray(np.minimum(self._xi, 1 / np.maximum(pi, block.behavior_prob)) * pi)
