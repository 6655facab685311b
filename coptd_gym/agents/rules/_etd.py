"""Emphatic TD(λ, β)."""

from typing import Any, Literal

from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym.agents._intake import Block, StepSize
from coptd_gym.agents.rules._followon import FollowonAgent
from coptd_gym.features import Features


class ETD(FollowonAgent):
    """Emphatic TD(λ, β): M = λ + (1 − λ) F, with F ← β ρ₋ F + 1.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = ETD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    Args:
        features: of the value.
        gamma: the discount.
        alpha: the step size: a number, a `Decay`, a function of the step count, or None for the
            default.
        lam: the trace's decay λ.
        theta0: the first weights; zeros by default.
        beta: the decay of F; by default, `gamma`.
        normalize: use (1 − β) F, as Hallak and Mannor (2017) do.
        followon: "cop" uses F ← ρ₋ (β F + 1), which drops the term that they call a bias.

    Raises:
        ValueError: if an argument is out of range.
    """

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
        beta: float | None = None,
        normalize: bool = False,
        followon: Literal["etd", "cop"] = "etd",
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        beta = self._gamma if beta is None else beta
        self._beta = _checks.number("beta", beta, 0, 1, open_high=bool(normalize))
        self._unit = 1 - self._beta if normalize else 1.0
        self._inside = float(_checks.choice("followon", followon, ("etd", "cop")) == "cop")
        self._settings.update(beta=self._beta, normalize=bool(normalize), followon=followon)

    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        emphasis = self._followon(block, self._beta, self._inside, 1 - self._inside)
        emphasis *= (1 - self._lam) * self._unit
        emphasis += self._lam
        return emphasis
