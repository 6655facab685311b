"""True online GTD(λ) (van Hasselt, Mahmood and Sutton, 2014)."""

from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block
from coptd_gym.agents._sparse import Traces, decay_traces, enlist, new_traces, traced_dot
from coptd_gym.agents.rules._gradient import Sizes
from coptd_gym.agents.rules._gtd import GTD
from coptd_gym.agents.rules._incremental import blew_up
from coptd_gym.features import SparseRows, add_row, dot, entry, squared_norm, width

_E, _G, _K = range(3)


@kernel
def true_online_gtd(
    steps: Block,
    phi: SparseRows,
    next_phi: SparseRows,
    sizes: Sizes,
    gamma: float,
    lam: float,
    theta: Array,
    h: Array,
    traces: Traces,
    scale: Array,
) -> int:
    """With v_old the value θᵀφ under the weights of one step earlier:

    e ← ρ (γλ e + α (1 − ργλ φᵀe) φ)
    g ← ρ (γλ g + φ)
    k ← ρ₋ γλ k + α_h (1 − ρ₋ γλ φᵀk) φ
    θ ← θ + δ e + (θᵀφ − v_old)(e − α ρ φ) − α γ (1 − λ)(hᵀg) φ′
    h ← h + ρ δ k − α_h (hᵀφ) φ
    """
    z = traces.stream_values
    for t in range(len(steps.reward)):
        slot, rho = steps.slot[t], steps.rho[t]
        last, next_gamma = traces.stream_head[slot], 0.0 if steps.terminated[t] else gamma
        value, next_value, h_phi = dot(theta, phi, t), dot(theta, next_phi, t), dot(h, phi, t)
        delta = steps.reward[t] + next_gamma * next_value - value
        if blew_up(scale, abs(delta) + abs(h_phi), steps.reward[t], phi, t):
            return t
        decay, drift = (0.0, 0.0) if steps.start[t] else (gamma * lam, value - last.next_value)
        decay_traces(traces, slot, rho * decay, rho * decay, last.rho * decay)
        phi_e, phi_k = traced_dot(traces, slot, _E, phi, t), traced_dot(traces, slot, _K, phi, t)
        reach = max(rho, 1.0) * squared_norm(phi, t) + abs(traced_dot(traces, slot, _G, phi, t))
        alpha, alpha_h = sizes.alpha[t], sizes.alpha_h[t]
        alpha = alpha / (1 + alpha * reach) if sizes.is_default else alpha
        alpha_h = alpha_h / (1 + alpha_h * reach) if sizes.is_default_h else alpha_h
        for j in range(width(phi)):
            i, x = entry(phi, t, j)
            enlist(traces, slot, i)
            z[slot, i, _E] += rho * alpha * (1 - phi_e) * x
            z[slot, i, _G] += rho * x
            z[slot, i, _K] += alpha_h * (1 - phi_k) * x
        h_g = 0.0
        for position in range(last.listed):
            i = traces.stream_members[slot, position]
            h_g += h[i] * z[slot, i, _G]
            theta[i] += (delta + drift) * z[slot, i, _E]
            h[i] += rho * delta * z[slot, i, _K]
        add_row(theta, -drift * alpha * rho, phi, t)
        add_row(theta, -alpha * next_gamma * (1 - lam) * h_g, next_phi, t)
        add_row(h, -alpha_h * h_phi, phi, t)
        last.rho, last.next_value = rho, next_value
    return -1


class TrueOnlineGTD(GTD):
    """GTD(λ) whose online updates equal its forward view exactly.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = TrueOnlineGTD(OneHot(2), gamma=0.9, alpha=0.5)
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
        aux_alpha: the step size of the second weights h, in the same forms.

    Raises:
        ValueError: if an argument is out of range.
    """

    _has_lazy_trace = False

    def _new_state(self, n: int) -> dict[str, Any]:
        if not self._lam:
            return super()._new_state(n)
        return {"h": np.zeros(n), "traces": new_traces(n)}

    def _apply(self, inputs: list[Any]) -> int:
        if not self._lam:  # with no trace it is GTD, whose kernel is faster
            return super()._apply(inputs)
        state = [self._state["theta"].base, *map(self._state.get, ("h", "traces", "data_scale"))]
        return true_online_gtd(*inputs + state)
