"""The gradient family: GTD(λ), GTD2, TDRC and HTD."""

import math
from typing import Any

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._gradient_state import (
    Aux,
    add_row_to_h,
    add_trace_to_h,
    advance_traces,
    new_aux,
    shrink_h,
)
from coptd_gym.agents._incremental import IncrementalAgent, blew_up
from coptd_gym.agents._step_sizes import StepSize
from coptd_gym.agents._steps import Block
from coptd_gym.agents._traces import Trace, Weights, add_trace, predict
from coptd_gym.features import Features, SparseRows, add_row, squared_norm

_GTD, _GTD2, _HTD = range(3)


@kernel
def gradient_td(
    steps: Block,
    phi: SparseRows,
    next_phi: SparseRows,
    sizes: tuple[Array, Array],
    shrink: tuple[bool, bool],
    rule: int,
    reg: float,
    gamma: float,
    lam: float,
    theta: Weights,
    e: Trace,
    h: Aux,
    scale: Array,
) -> int:
    """With e ← ρ (γλ e + φ) and b ← γλ b + φ:

    GTD   θ ← θ + α (δe − γ(1−λ)(eᵀh) φ′)          h ← h + α_h (δe − (hᵀφ) φ − reg·h)
    GTD2  θ ← θ + α ((hᵀφ) φ − γ(1−λ)(eᵀh) φ′)     the same h
    HTD   θ ← θ + α (δe + ((e−b)ᵀh)(φ − γφ′))      h ← h + α_h (δe − (bᵀh)(φ − γφ′))
    """
    for t in range(len(steps.reward)):
        reward, alpha, alpha_h = steps.reward[t], sizes[0][t], sizes[1][t]
        next_gamma = 0.0 if steps.terminated[t] else gamma
        delta = reward + next_gamma * predict(theta, e, next_phi, t) - predict(theta, e, phi, t)
        decay = 0.0 if steps.start[t] else gamma * lam
        h_phi, e_h, b_h, e_e = advance_traces(
            e, theta, h, steps.slot[t], decay, steps.rho[t], phi, t
        )
        if blew_up(scale, abs(delta) + abs(h_phi), reward, phi, t):
            return t
        if shrink[0] or shrink[1]:
            norm = squared_norm(phi, t)
            reach = max(norm, math.sqrt(abs(e_e) * norm))
            alpha = alpha / (1 + alpha * reach) if shrink[0] else alpha
            alpha_h = alpha_h / (1 + alpha_h * (reach + reg)) if shrink[1] else alpha_h

        if rule == _GTD2:
            add_row(theta.base, alpha * h_phi, phi, t)
        else:
            add_trace(theta, alpha * delta, e, phi, t)
        if reg > 0:
            shrink_h(h, 1 - alpha_h * reg, e, phi, t)
        add_trace_to_h(h, alpha_h * delta, e, phi, t)
        if rule == _HTD:
            add_row(theta.base, alpha * (e_h - b_h), phi, t)
            add_row(theta.base, -alpha * (e_h - b_h) * next_gamma, next_phi, t)
            add_row_to_h(h, -alpha_h * b_h, e, phi, t)
            add_row_to_h(h, alpha_h * b_h * next_gamma, e, next_phi, t)
        else:
            add_row(theta.base, -alpha * next_gamma * (1 - lam) * e_h, next_phi, t)
            add_row_to_h(h, -alpha_h * h_phi, e, phi, t)
    return -1


class _GradientAgent(IncrementalAgent):
    _rule = _GTD
    _reg = 0.0

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: Any = None,
        aux_alpha: StepSize = None,
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._adopt_step_size("aux_alpha", aux_alpha)
        keeps_b = self._rule == _HTD and bool(self._state["trace"].lasting)
        self._state["aux"] = new_aux(features.n_features, keeps_b, shrinks=self._reg > 0)

    def _learn(self, block: Block, **inputs: Any) -> int:
        phi, sizes = inputs["phi"], (inputs["alpha"], inputs["aux_alpha"])
        by_default = self._step_sizes["alpha"] is None, self._step_sizes["aux_alpha"] is None
        if any(by_default):
            default = sizes[by_default.index(True)]
            self._fill_default_alpha(phi, np.ones(len(default)), default)
            sizes = (default, default) if all(by_default) else sizes
        rule = (self._rule, self._reg, self._gamma, self._lam)
        state = (self._state[name] for name in ("theta", "trace", "aux", "data_scale"))
        return gradient_td(block, phi, inputs["next_phi"], sizes, by_default, *rule, *state)

    def _settling_rate(self) -> float:
        """A full gradient correction applies TD's contraction twice."""
        rate = super()._settling_rate()
        if self._rule == _HTD or self._reg > 0:
            return rate
        return rate * min(1.0, rate / max(1 - self._gamma * self._lam, rate))

    def _needs_order(self) -> bool:
        return self._lam > 0


class GTD(_GradientAgent):
    """GTD(λ), which is TDC at λ = 0. `aux_alpha` is the step size of its second weights.

    It is stable off-policy, and heads for off-policy TD's fixed point.
    """


class GTD2(_GradientAgent):
    """GTD2(λ). `aux_alpha` is the step size of its second weights."""

    _rule = _GTD2


class HTD(_GradientAgent):
    """Hybrid TD(λ), which is plain TD(λ) on-policy. `aux_alpha` is as for `GTD`.

    Far off-policy it can diverge, as it does with default step sizes on Baird's example.
    """

    _rule = _HTD


class TDRC(_GradientAgent):
    """TD with regularised corrections: `GTD` whose second weights shrink at the rate `reg`."""

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: Any = None,
        aux_alpha: StepSize = None,
        reg: float = 1.0,
    ) -> None:
        self._reg = _checks.number("reg", reg, 0)
        super().__init__(
            features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0, aux_alpha=aux_alpha
        )
        self._settings["reg"] = self._reg
