"""GTD(λ), and TDRC, which is GTD with second weights that shrink."""

from typing import Any

from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._intake import Block, StepSize
from coptd_gym.agents._sparse import (
    Aux,
    Trace,
    Weights,
    add_row_to_h,
    add_trace,
    add_trace_to_h,
    advance_traces,
    shrink_h,
)
from coptd_gym.agents.rules._gradient import FullGradientAgent, Sizes, step_sizes
from coptd_gym.agents.rules._incremental import blew_up, td_error
from coptd_gym.features import Features, SparseRows, add_row


@kernel
def gtd(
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
    reg: float,
) -> int:
    """θ ← θ + α (δe − γ(1−λ)(eᵀh) φ′);  h ← h + α_h (δe − (hᵀφ) φ − reg·h)."""
    for t in range(len(steps.reward)):
        delta, next_gamma = td_error(steps, phi, next_phi, gamma, theta, e, t)
        decay = 0.0 if steps.start[t] else gamma * lam
        h_phi, e_h, _, e_e = advance_traces(e, theta, h, steps.slot[t], decay, steps.rho[t], phi, t)
        if blew_up(scale, abs(delta) + abs(h_phi), steps.reward[t], phi, t):
            return t
        alpha, alpha_h = step_sizes(sizes, e_e, reg, phi, t)
        add_trace(theta, alpha * delta, e, phi, t)
        add_row(theta.base, -alpha * next_gamma * (1 - lam) * e_h, next_phi, t)
        if reg > 0:
            shrink_h(h, 1 - alpha_h * reg, e, phi, t)
        add_trace_to_h(h, alpha_h * delta, e, phi, t)
        add_row_to_h(h, -alpha_h * h_phi, e, phi, t)
    return -1


class GTD(FullGradientAgent):
    """GTD(λ), which is TDC at λ = 0.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = GTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    It is stable off-policy, and converges to off-policy TD's fixed point.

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
        return gtd(*inputs + self._weights() + [self._reg])


class TDRC(GTD):
    """TD with regularised corrections.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = TDRC(OneHot(2), gamma=0.9, alpha=0.5)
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
        reg: the rate at which h shrinks.

    Raises:
        ValueError: if an argument is out of range.
    """

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
        aux_alpha: StepSize = None,
        reg: float = 1.0,
    ) -> None:
        self._reg = _checks.number("reg", reg, 0)
        super().__init__(
            features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0, aux_alpha=aux_alpha
        )
        self._settings["reg"] = self._reg
