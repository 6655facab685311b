"""TD(λ) with full importance sampling."""

from typing import Any

from coptd_gym._checks import Array
from coptd_gym.agents._intake import Block
from coptd_gym.agents.rules._followon import FollowonAgent


class FullISTD(FollowonAgent):
    """TD(λ) with M = the product of ρ over the episode's earlier steps.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = FullISTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    It is consistent, but its variance grows exponentially with the episode's length.

    Args:
        features: of the value.
        gamma: the discount.
        alpha: the step size: a number, a `Decay`, a function of the step count, or None for the
            default.
        lam: the trace's decay λ.
        theta0: the first weights; zeros by default.

    Raises:
        ValueError: if an argument is out of range.
    """

    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        return self._followon(block, beta=1.0, inside=0.0, outside=0.0)
