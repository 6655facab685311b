"""Off-policy TD(λ)."""

from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.agents._intake import Block
from coptd_gym.agents.rules._emphasis import EmphasisAgent


class TD(EmphasisAgent):
    """Off-policy TD(λ), with the emphasis M = 1.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = TD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    It weights states as the behavior visits them, and can diverge.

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
        return np.ones(len(block.rho))

    def _needs_order(self) -> bool:
        return self._lam > 0
