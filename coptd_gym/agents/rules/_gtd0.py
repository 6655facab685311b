"""The first GTD (Sutton, Szepesvári and Maei, 2008)."""

from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block
from coptd_gym.agents._sparse import (
    Aux,
    Trace,
    Weights,
    add_trace_to_h,
    advance_traces,
    new_aux,
    shrink_h,
)
from coptd_gym.agents.rules._gradient import FullGradientAgent, Sizes, step_sizes
from coptd_gym.agents.rules._incremental import blew_up, td_error
from coptd_gym.features import SparseRows, add_row, squared_norm

_AVERAGING = 0.1  # the default α_h, as a share of the default step


@kernel
def gtd0(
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
    largest_norm: Array,
) -> int:
    """θ ← θ + α ρ (φ − γφ′)(φᵀh);  h ← h + α_h (ρ δ φ − h)."""
    for t in range(len(steps.reward)):
        rho, norm = steps.rho[t], squared_norm(phi, t)
        delta, next_gamma = td_error(steps, phi, next_phi, gamma, theta, e, t)
        h_phi, _, _, e_e = advance_traces(e, theta, h, steps.slot[t], 0.0, rho, phi, t)
        if blew_up(scale, delta, steps.reward[t], phi, t):
            return t
        alpha, alpha_h = step_sizes(sizes, e_e, 0.0, phi, t)
        if norm > largest_norm[0]:
            largest_norm[0], largest_norm[1] = norm, 1 / norm
        # Here h is on the scale of δφ, so the defaults take one more factor of ‖φ‖².
        alpha *= largest_norm[1] if sizes.is_default else 1.0
        alpha_h = (
            _AVERAGING * min(alpha_h * largest_norm[0], 1.0) if sizes.is_default_h else alpha_h
        )
        add_row(theta.base, alpha * rho * h_phi, phi, t)
        add_row(theta.base, -alpha * rho * h_phi * next_gamma, next_phi, t)
        shrink_h(h, 1 - alpha_h, e, phi, t)
        add_trace_to_h(h, alpha_h * delta, e, phi, t)
    return -1


class GTD0(FullGradientAgent):
    """The first gradient TD. It is stable, and much slower than `GTD2`.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = GTD0(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.0

    It has no trace, so `lam` must be 0.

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
        if self._lam:
            raise ValueError(
                f"GTD0 has no trace, so lam must be 0, got {self._lam}. Use GTD or GTD2."
            )
        return {"aux": new_aux(n, keeps_b=False, shrinks=True), "largest_norm": np.zeros(2)}

    def _apply(self, inputs: list[Any]) -> int:
        return gtd0(*inputs + self._weights() + [self._state["largest_norm"]])
