"""The emphasis family: one update, in which agents differ only by the emphasis M."""

from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block
from coptd_gym.agents._sparse import Trace, Weights, add_trace, advance, trace_dot
from coptd_gym.agents.rules._incremental import IncrementalAgent, blew_up, td_error
from coptd_gym.features import (
    SparseRows,
    squared_norm,
)


@kernel
def emphatic_td(
    steps: Block,
    phi: SparseRows,
    next_phi: SparseRows,
    emphasis: Array,
    alphas: Array,
    shrink: bool,
    gamma: float,
    lam: float,
    theta: Weights,
    e: Trace,
    scale: Array,
) -> int:
    """e ← ρ (γλ e + M φ);  θ ← θ + α δ e.  With `shrink`, α / (1 + α eᵀφ) stands for α."""
    for t in range(len(steps.reward)):
        reward, rho, alpha = steps.reward[t], steps.rho[t], alphas[t]
        delta, _ = td_error(steps, phi, next_phi, gamma, theta, e, t)
        if blew_up(scale, delta, reward, phi, t) or not emphasis[t] < np.inf:
            return t
        decay = 0.0 if steps.start[t] else gamma * lam
        advance(e, theta, steps.slot[t], rho * decay, rho * emphasis[t], phi, t)
        if shrink:
            overlap = trace_dot(e, phi, t) if e.lasting else e.head[0].gain * squared_norm(phi, t)
            alpha /= 1 + alpha * abs(overlap)
        add_trace(theta, alpha * delta, e, phi, t)
    return -1


class EmphasisAgent(IncrementalAgent):
    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        """M for each step of the block."""
        raise NotImplementedError

    def _learn(self, block: Block, **inputs: Any) -> int:
        phi, next_phi, alpha = inputs["phi"], inputs["next_phi"], inputs["alpha"]
        emphasis = self._emphasis(block, **inputs)
        by_default = self._step_sizes["alpha"] is None
        if by_default:
            self._fill_default_alpha(phi, emphasis, alpha)
        state = (self._state[name] for name in ("theta", "trace", "data_scale"))
        return emphatic_td(
            block, phi, next_phi, emphasis, alpha, by_default, self._gamma, self._lam, *state
        )
