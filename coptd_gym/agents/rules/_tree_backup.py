"""Tree Backup(λ) for state values."""

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.agents._intake import Block
from coptd_gym.agents.rules._cut_traces import CutTraceAgent


class TreeBackup(CutTraceAgent):
    """Tree Backup(λ): z ← γλ π₋ z + φ.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = TreeBackup(OneHot(2), gamma=0.9, alpha=0.5)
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

    Raises:
        ValueError: if an argument is out of range.
    """

    _needs_prob = True

    def _cuts(self, block: Block) -> Array:
        return np.asarray(self._lam * block.rho * block.behavior_prob)
