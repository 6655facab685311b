"""One update for the rules that cut their trace, in place of multiplying it by ρ."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block, StepSize
from coptd_gym.agents._sparse import Trace, Weights, add_trace, advance, trace_dot
from coptd_gym.agents.rules._incremental import IncrementalAgent, blew_up, td_error
from coptd_gym.features import Features, SparseRows, squared_norm


@kernel
def cut_trace_td(
    steps: Block,
    phi: SparseRows,
    next_phi: SparseRows,
    cuts: Array,
    alphas: Array,
    shrink: bool,
    gamma: float,
    theta: Weights,
    z: Trace,
    last_cut: Array,
    scale: Array,
) -> int:
    """z ← γ c₋ z + φ;  θ ← θ + α ρ δ z.  With `shrink`, α / (1 + α ρ zᵀφ) stands for α."""
    for t in range(len(steps.reward)):
        slot, rho, alpha = steps.slot[t], steps.rho[t], alphas[t]
        delta, _ = td_error(steps, phi, next_phi, gamma, theta, z, t)
        if blew_up(scale, delta, steps.reward[t], phi, t):
            return t
        advance(z, theta, slot, 0.0 if steps.start[t] else gamma * last_cut[slot], 1.0, phi, t)
        if shrink:
            overlap = trace_dot(z, phi, t) if z.lasting else squared_norm(phi, t)
            alpha /= 1 + alpha * rho * abs(overlap)
        add_trace(theta, alpha * rho * delta, z, phi, t)
        last_cut[slot] = cuts[t]
    return -1


class CutTraceAgent(IncrementalAgent):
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
        self._state["stream_cut"] = np.zeros(1)

    def _cuts(self, block: Block) -> Array:
        """c for each step: the share of the trace that outlasts it."""
        raise NotImplementedError

    def _learn(self, block: Block, **inputs: Any) -> int:
        phi, alpha = inputs["phi"], inputs["alpha"]
        if by_default := self._step_sizes["alpha"] is None:
            self._fill_default_alpha(phi, np.ones(len(alpha)), alpha)
        state = (self._state[name] for name in ("theta", "trace", "stream_cut", "data_scale"))
        return cut_trace_td(
            block,
            phi,
            inputs["next_phi"],
            self._cuts(block),
            alpha,
            by_default,
            self._gamma,
            *state,
        )

    def _needs_order(self) -> bool:
        return self._lam > 0
