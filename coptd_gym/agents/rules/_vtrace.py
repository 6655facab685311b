"""V-trace(λ), with the trace clipped and the update not."""

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.agents._intake import Block
from coptd_gym.agents.rules._cut_traces import CutTraceAgent


class VTrace(CutTraceAgent):
    """V-trace(λ): z ← γλ min(ρ₋, 1) z + φ.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = VTrace(OneHot(2), gamma=0.9, alpha=0.5)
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

    Raises:
        ValueError: if an argument is out of range.
    """

    def _cuts(self, block: Block) -> Array:
        return np.asarray(self._lam * np.minimum(block.rho, 1))
