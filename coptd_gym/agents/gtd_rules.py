"""The gradient family, which is stable off-policy thanks to a second set of weights h.

In every rule e ← ρ (γλ e + φ) and δ = r + γθᵀφ′ − θᵀφ. Each departs from its source only in
shrinking a default step size so that it cannot overshoot.
"""

import math
from typing import NamedTuple

from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import helper, kernel
from coptd_gym.agents._sparse.second_weights import (
    Aux,
    Products,
    add_row_to_h,
    add_trace_to_h,
    advance_traces,
    shrink_h,
)
from coptd_gym.agents._sparse.traces import Traces, add_trace, decay_traces, enlist, traced_dot
from coptd_gym.agents.linear import Values, blew_up, td_error
from coptd_gym.agents.steps import Block
from coptd_gym.features.rows import SparseRows, add_row, dot, entry, squared_norm, width

_AVERAGING = 0.1  # GTD0's default α_h, as a share of the default step size.
_E, _G, _K = range(3)  # The three traces of true online GTD.


class Sizes(NamedTuple):
    """α and α_h for each step, and whether each is the default, which must not overshoot."""

    alpha: Array
    alpha_h: Array
    is_default: bool
    is_default_h: bool


@helper
def _step_sizes(
    sizes: Sizes, e_e: float, reg: float, phi: SparseRows, t: int
) -> tuple[float, float]:
    alpha, alpha_h = sizes.alpha[t], sizes.alpha_h[t]
    if sizes.is_default or sizes.is_default_h:
        norm = squared_norm(phi, t)
        reach = max(norm, math.sqrt(abs(e_e) * norm))
        alpha = alpha / (1 + alpha * reach) if sizes.is_default else alpha
        alpha_h = alpha_h / (1 + alpha_h * (reach + reg)) if sizes.is_default_h else alpha_h
    return alpha, alpha_h


@helper
def _begin_step(v: Values, h: Aux, steps: Block, t: int) -> tuple[float, float, Products]:
    """Compute δ and its γ, advance the traces, and give their products with h."""
    delta, next_gamma = td_error(v, steps, t)
    decay = 0.0 if steps.start[t] else v.gamma * v.lam
    products = advance_traces(v.e, v.theta, h, steps.slot[t], decay, steps.rho[t], steps.phi, t)
    return delta, next_gamma, products


@kernel
def gtd(v: Values, h: Aux, steps: Block, sizes: Sizes, reg: float) -> int:
    """GTD(λ) of Maei (2011). With `reg` it is TDRC: Ghiassian et al. (2020), arXiv:2007.00611."""
    theta, e, phi = v.theta, v.e, steps.phi
    for t in range(len(steps.reward)):
        delta, gamma, (h_phi, e_h, _, e_e) = _begin_step(v, h, steps, t)
        if blew_up(v.scale, abs(delta) + abs(h_phi), steps, t):
            return t
        alpha, alpha_h = _step_sizes(sizes, e_e, reg, phi, t)
        add_trace(theta, alpha * delta, e, phi, t)  # θ ← θ + α (δe
        add_row(
            theta.base, -alpha * gamma * (1 - v.lam) * e_h, steps.next_phi, t
        )  # − γ(1−λ)(eᵀh)φ′)
        if reg > 0:
            shrink_h(h, 1 - alpha_h * reg, e, phi, t)  # h ← h − α_h reg h
        add_trace_to_h(h, alpha_h * delta, e, phi, t)  # h ← h + α_h (δe
        add_row_to_h(h, -alpha_h * h_phi, e, phi, t)  # − (hᵀφ) φ)
    return -1


@kernel
def gtd2(v: Values, h: Aux, steps: Block, sizes: Sizes) -> int:
    """GTD2 of Sutton et al. (2009), with the traces of GTD(λ)."""
    theta, e, phi = v.theta.base, v.e, steps.phi
    for t in range(len(steps.reward)):
        delta, gamma, (h_phi, e_h, _, e_e) = _begin_step(v, h, steps, t)
        if blew_up(v.scale, abs(delta) + abs(h_phi), steps, t):
            return t
        alpha, alpha_h = _step_sizes(sizes, e_e, 0.0, phi, t)
        add_row(theta, alpha * h_phi, phi, t)  # θ ← θ + α ((hᵀφ) φ
        add_row(theta, -alpha * gamma * (1 - v.lam) * e_h, steps.next_phi, t)  # − γ(1−λ)(eᵀh) φ′)
        add_trace_to_h(h, alpha_h * delta, e, phi, t)  # h ← h + α_h (δe
        add_row_to_h(h, -alpha_h * h_phi, e, phi, t)  # − (hᵀφ) φ)
    return -1


@kernel
def htd(v: Values, h: Aux, steps: Block, sizes: Sizes) -> int:
    """HTD(λ): White and White (2016), arXiv:1602.08771. Its second trace is b ← γλ b + φ."""
    theta, e, phi, next_phi = v.theta, v.e, steps.phi, steps.next_phi
    for t in range(len(steps.reward)):
        delta, gamma, (h_phi, e_h, b_h, e_e) = _begin_step(v, h, steps, t)
        if blew_up(v.scale, abs(delta) + abs(h_phi), steps, t):
            return t
        alpha, alpha_h = _step_sizes(sizes, e_e, 0.0, phi, t)
        add_trace(theta, alpha * delta, e, phi, t)  # θ ← θ + α (δe
        add_row(theta.base, alpha * (e_h - b_h), phi, t)  # + ((e − b)ᵀh) (φ
        add_row(theta.base, -alpha * (e_h - b_h) * gamma, next_phi, t)  # − γφ′))
        add_trace_to_h(h, alpha_h * delta, e, phi, t)  # h ← h + α_h (δe
        add_row_to_h(h, -alpha_h * b_h, e, phi, t)  # − (bᵀh) (φ
        add_row_to_h(h, alpha_h * b_h * gamma, e, next_phi, t)  # − γφ′))
    return -1


@kernel
def gtd0(v: Values, h: Aux, steps: Block, sizes: Sizes, largest_norm: Array) -> int:
    """The first GTD: Sutton, Szepesvári and Maei (2008). It has no trace."""
    theta, e, phi = v.theta.base, v.e, steps.phi
    for t in range(len(steps.reward)):
        rho, norm = steps.rho[t], squared_norm(phi, t)
        delta, gamma, (h_phi, _, _, e_e) = _begin_step(v, h, steps, t)
        if blew_up(v.scale, delta, steps, t):
            return t
        alpha, alpha_h = _step_sizes(sizes, e_e, 0.0, phi, t)
        if norm > largest_norm[0]:
            largest_norm[0], largest_norm[1] = norm, 1 / norm
        # Here h is on the scale of δφ, so the defaults take one more factor of ‖φ‖².
        alpha *= largest_norm[1] if sizes.is_default else 1.0
        if sizes.is_default_h:
            alpha_h = _AVERAGING * min(alpha_h * largest_norm[0], 1.0)
        add_row(theta, alpha * rho * h_phi, phi, t)  # θ ← θ + αρ (φᵀh) (φ
        add_row(theta, -alpha * rho * h_phi * gamma, steps.next_phi, t)  # − γφ′)
        shrink_h(h, 1 - alpha_h, e, phi, t)  # h ← h − α_h h
        add_trace_to_h(h, alpha_h * delta, e, phi, t)  # h ← h + α_h ρδφ
    return -1


@kernel
def true_online_gtd(v: Values, h: Array, traces: Traces, steps: Block, sizes: Sizes) -> int:
    """True online GTD(λ): van Hasselt, Mahmood and Sutton (2014).

    With v_old the value θᵀφ under the weights of one step earlier:

    e ← ρ (γλ e + α (1 − ργλ φᵀe) φ)
    g ← ρ (γλ g + φ)
    k ← ρ₋ γλ k + α_h (1 − ρ₋ γλ φᵀk) φ
    θ ← θ + δ e + (θᵀφ − v_old)(e − α ρ φ) − α γ (1 − λ)(hᵀg) φ′
    h ← h + ρ δ k − α_h (hᵀφ) φ
    """
    z, theta, gamma, lam = traces.stream_values, v.theta.base, v.gamma, v.lam
    phi, next_phi = steps.phi, steps.next_phi
    for t in range(len(steps.reward)):
        slot, rho = steps.slot[t], steps.rho[t]
        last, next_gamma = traces.stream_head[slot], 0.0 if steps.terminated[t] else gamma
        value, next_value, h_phi = dot(theta, phi, t), dot(theta, next_phi, t), dot(h, phi, t)
        delta = steps.reward[t] + next_gamma * next_value - value
        if blew_up(v.scale, abs(delta) + abs(h_phi), steps, t):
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
