"""What the gradient family shares: e ← ρ (γλ e + φ), b ← γλ b + φ, and second weights h."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._checks import Array
from coptd_gym._compiled import helper
from coptd_gym.agents._intake import Block, StepSize
from coptd_gym.agents._sparse import (
    new_aux,
)
from coptd_gym.agents.rules._incremental import IncrementalAgent
from coptd_gym.features import (
    Features,
    SparseRows,
    squared_norm,
)


class Sizes(NamedTuple):
    """α and α_h for each step, and whether each is the default, which must not overshoot."""

    alpha: Array
    alpha_h: Array
    is_default: bool
    is_default_h: bool


@helper
def step_sizes(
    sizes: Sizes, e_e: float, reg: float, phi: SparseRows, t: int
) -> tuple[float, float]:
    alpha, alpha_h = sizes.alpha[t], sizes.alpha_h[t]
    if sizes.is_default or sizes.is_default_h:
        norm = squared_norm(phi, t)
        reach = max(norm, math.sqrt(abs(e_e) * norm))
        alpha = alpha / (1 + alpha * reach) if sizes.is_default else alpha
        alpha_h = alpha_h / (1 + alpha_h * (reach + reg)) if sizes.is_default_h else alpha_h
    return alpha, alpha_h


class GradientAgent(IncrementalAgent):
    _reg = 0.0

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
        aux_alpha: StepSize = None,
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._adopt_step_size("aux_alpha", aux_alpha)
        self._state.update(self._new_state(features.n_features))

    def _new_state(self, n: int) -> dict[str, Any]:
        return {"aux": new_aux(n, keeps_b=False, shrinks=self._reg > 0)}

    def _apply(self, inputs: list[Any]) -> int:
        """Run the rule's kernel on the steps, φ, φ′, the step sizes, γ and λ."""
        raise NotImplementedError

    def _weights(self) -> list[Any]:
        return [self._state[name] for name in ("theta", "trace", "aux", "data_scale")]

    def _learn(self, block: Block, **inputs: Any) -> int:
        phi, sizes = inputs["phi"], (inputs["alpha"], inputs["aux_alpha"])
        by_default = self._step_sizes["alpha"] is None, self._step_sizes["aux_alpha"] is None
        if any(by_default):
            default = sizes[by_default.index(True)]
            self._fill_default_alpha(phi, np.ones(len(default)), default)
            sizes = (default, default) if all(by_default) else sizes
        return self._apply(
            [block, phi, inputs["next_phi"], Sizes(*sizes, *by_default), self._gamma, self._lam]
        )

    def _needs_order(self) -> bool:
        return self._lam > 0


class FullGradientAgent(GradientAgent):
    def _settling_rate(self) -> float:
        """A full gradient correction applies TD's contraction twice."""
        rate = super()._settling_rate()
        return (
            rate
            if self._reg > 0
            else rate * min(1.0, rate / max(1 - self._gamma * self._lam, rate))
        )
