"""Agents whose emphasis is a running product of ρ within the episode."""

from typing import Any

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._emphasis import EmphasisAgent
from coptd_gym.agents._step_sizes import StepSize
from coptd_gym.agents._steps import Block
from coptd_gym.features import Features


@kernel
def followon(steps: Block, beta: float, interest: float, carried: Array, out: Array) -> None:
    """F ← β ρ_{t−1} F + interest, and F = 1 where an episode starts."""
    for t in range(len(out)):
        slot = steps.slot[t]
        out[t] = 1.0 if steps.start[t] else carried[slot] + interest
        carried[slot] = beta * steps.rho[t] * out[t]


class _FollowonAgent(EmphasisAgent):
    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: Any = None,
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._state["stream_followon"] = np.zeros(1)

    def _followon(self, block: Block, beta: float, interest: float) -> Array:
        out = np.empty(len(block.rho))
        followon(block, beta, interest, self._state["stream_followon"], out)
        return out


class FullISTD(_FollowonAgent):
    """TD(λ) with M = the product of ρ over the episode's earlier steps.

    It is consistent, but its variance grows exponentially with the episode's length.
    """

    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        return self._followon(block, beta=1.0, interest=0.0)


class ETD(_FollowonAgent):
    """Emphatic TD(λ, β): M = λ + (1 − λ) F, with F ← β ρ_{t−1} F + 1.

    `beta` defaults to `gamma`. `normalize=True` uses (1 − β) F, as Hallak and Mannor (2017) do.
    """

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: Any = None,
        beta: float | None = None,
        normalize: bool = False,
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        beta = self._gamma if beta is None else beta
        self._beta = _checks.number("beta", beta, 0, 1, open_high=bool(normalize))
        self._unit = 1 - self._beta if normalize else 1.0
        self._settings.update(beta=self._beta, normalize=bool(normalize))

    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        emphasis = self._followon(block, self._beta, interest=1.0)
        emphasis *= (1 - self._lam) * self._unit
        emphasis += self._lam
        return emphasis
