"""Hybrid TD(λ)."""

from typing import Any

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block
from coptd_gym.agents._sparse import (
    Aux,
    Trace,
    Weights,
    add_row_to_h,
    add_trace,
    add_trace_to_h,
    advance_traces,
    new_aux,
)
from coptd_gym.agents.rules._gradient import GradientAgent, Sizes, step_sizes
from coptd_gym.agents.rules._incremental import blew_up, td_error
from coptd_gym.features import SparseRows, add_row


@kernel
def htd(
    steps: Block,
    phi: SparseRows,
    next_phi: SparseRows,
    sizes: Sizes,
    gamma: float,
    lam: float,
    theta: Weights,
    e: Trace,
    h: Aux,
    scale: Array,
) -> int:
    """θ ← θ + α (δe + ((e−b)ᵀh)(φ − γφ′));  h ← h + α_h (δe − (bᵀh)(φ − γφ′))."""
    for t in range(len(steps.reward)):
        delta, next_gamma = td_error(steps, phi, next_phi, gamma, theta, e, t)
        decay = 0.0 if steps.start[t] else gamma * lam
        h_phi, e_h, b_h, e_e = advance_traces(
            e, theta, h, steps.slot[t], decay, steps.rho[t], phi, t
        )
        if blew_up(scale, abs(delta) + abs(h_phi), steps.reward[t], phi, t):
            return t
        alpha, alpha_h = step_sizes(sizes, e_e, 0.0, phi, t)
        add_trace(theta, alpha * delta, e, phi, t)
        add_row(theta.base, alpha * (e_h - b_h), phi, t)
        add_row(theta.base, -alpha * (e_h - b_h) * next_gamma, next_phi, t)
        add_trace_to_h(h, alpha_h * delta, e, phi, t)
        add_row_to_h(h, -alpha_h * b_h, e, phi, t)
        add_row_to_h(h, alpha_h * b_h * next_gamma, e, next_phi, t)
    return -1


class HTD(GradientAgent):
    """Hybrid TD(λ), which is plain TD(λ) on-policy.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = HTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    Far off-policy it can diverge, as it does with default step sizes on Baird's example.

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

    def _new_state(self, n: int) -> dict[str, Any]:
        return {"aux": new_aux(n, keeps_b=bool(self._state["trace"].lasting), shrinks=False)}

    def _apply(self, inputs: list[Any]) -> int:
        return htd(*inputs + self._weights())
