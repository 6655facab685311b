"""What the agents share whose emphasis is a running product of ρ within the episode."""

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block, StepSize
from coptd_gym.agents.rules._emphasis import EmphasisAgent
from coptd_gym.features import Features

_VANISHED = 1e-200  # much smaller numbers are denormal, and slow


@kernel
def followon(
    steps: Block, beta: float, inside: float, outside: float, carried: Array, out: Array
) -> None:
    """F ← ρ₋ (β F + inside) + outside, and F = 1 where an episode starts."""
    for t in range(len(out)):
        slot, rho = steps.slot[t], steps.rho[t]
        f = out[t] = 1.0 if steps.start[t] else carried[slot] + outside
        kept = beta * rho * f + rho * inside
        carried[slot] = 0.0 if kept < _VANISHED else kept


class FollowonAgent(EmphasisAgent):
    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._state["stream_followon"] = np.zeros(1)

    def _followon(self, block: Block, beta: float, inside: float, outside: float) -> Array:
        out = np.empty(len(block.rho))
        followon(block, beta, inside, outside, self._state["stream_followon"], out)
        return out
