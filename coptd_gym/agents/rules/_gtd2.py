"""GTD2(λ)."""

from typing import Any

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block
from coptd_gym.agents._sparse import (
    Aux,
    Trace,
    Weights,
    add_row_to_h,
    add_trace_to_h,
    advance_traces,
)
from coptd_gym.agents.rules._gradient import FullGradientAgent, Sizes, step_sizes
from coptd_gym.agents.rules._incremental import blew_up, td_error
from coptd_gym.features import SparseRows, add_row


@kernel
def gtd2(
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
    """θ ← θ + α ((hᵀφ) φ − γ(1−λ)(eᵀh) φ′);  h ← h + α_h (δe − (hᵀφ) φ)."""
    for t in range(len(steps.reward)):
        delta, next_gamma = td_error(steps, phi, next_phi, gamma, theta, e, t)
        decay = 0.0 if steps.start[t] else gamma * lam
        h_phi, e_h, _, e_e = advance_traces(e, theta, h, steps.slot[t], decay, steps.rho[t], phi, t)
        if blew_up(scale, abs(delta) + abs(h_phi), steps.reward[t], phi, t):
            return t
        alpha, alpha_h = step_sizes(sizes, e_e, 0.0, phi, t)
        add_row(theta.base, alpha * h_phi, phi, t)
        add_row(theta.base, -alpha * next_gamma * (1 - lam) * e_h, next_phi, t)
        add_trace_to_h(h, alpha_h * delta, e, phi, t)
        add_row_to_h(h, -alpha_h * h_phi, e, phi, t)
    return -1


class GTD2(FullGradientAgent):
    """GTD2(λ), whose values move only through its second weights.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = GTD2(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.0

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

    def _apply(self, inputs: list[Any]) -> int:
        return gtd2(*inputs + self._weights())
