"""The agents of the gradient family. Their rules are in `gtd_rules`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym.agents._sparse.second_weights import new_aux
from coptd_gym.agents._sparse.traces import new_traces
from coptd_gym.agents.gtd_rules import Sizes, gtd, gtd0, gtd2, htd, true_online_gtd
from coptd_gym.agents.linear import IncrementalAgent
from coptd_gym.agents.step_sizes import StepSize
from coptd_gym.agents.steps import Block
from coptd_gym.features.base import Features


class GTD(IncrementalAgent):
    """GTD(λ), which is TDC at λ = 0.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = GTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    It is stable off-policy, and converges to off-policy TD's fixed point.

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        aux_alpha: The step size of the second weights h, in the same forms.

    Raises:
        ValueError: If an argument is out of range.
    """

    _corrects_fully = True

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
        self._state["aux"] = new_aux(features.n_features, keeps_b=False, shrinks=False)

    def _learn(self, block: Block, **inputs: Any) -> int:
        sizes = Sizes(*self._both_alphas(block, inputs))
        return gtd(self._value_state(), self._state["aux"], block, sizes, 0.0)


class TDRC(IncrementalAgent):
    """TD with regularised corrections.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = TDRC(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        aux_alpha: The step size of the second weights h, in the same forms.
        reg: The rate at which h shrinks.

    Raises:
        ValueError: If an argument is out of range.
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
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._adopt_step_size("aux_alpha", aux_alpha)
        self._settings["reg"] = checks.number("reg", reg, 0)
        self._corrects_fully = reg == 0
        self._state["aux"] = new_aux(features.n_features, keeps_b=False, shrinks=reg > 0)

    def _learn(self, block: Block, **inputs: Any) -> int:
        sizes = Sizes(*self._both_alphas(block, inputs))
        return gtd(self._value_state(), self._state["aux"], block, sizes, self._settings["reg"])


class GTD2(IncrementalAgent):
    """GTD2(λ), whose values move only through its second weights.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = GTD2(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.0

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        aux_alpha: The step size of the second weights h, in the same forms.

    Raises:
        ValueError: If an argument is out of range.
    """

    _corrects_fully = True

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
        self._state["aux"] = new_aux(features.n_features, keeps_b=False, shrinks=False)

    def _learn(self, block: Block, **inputs: Any) -> int:
        sizes = Sizes(*self._both_alphas(block, inputs))
        return gtd2(self._value_state(), self._state["aux"], block, sizes)


class HTD(IncrementalAgent):
    """Hybrid TD(λ), which is plain TD(λ) on-policy.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = HTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    Far off-policy it can diverge, as it does with default step sizes on Baird's example.

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        aux_alpha: The step size of the second weights h, in the same forms.

    Raises:
        ValueError: If an argument is out of range.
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
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._adopt_step_size("aux_alpha", aux_alpha)
        keeps_b = bool(self._state["trace"].lasting)
        self._state["aux"] = new_aux(features.n_features, keeps_b, shrinks=False)

    def _learn(self, block: Block, **inputs: Any) -> int:
        sizes = Sizes(*self._both_alphas(block, inputs))
        return htd(self._value_state(), self._state["aux"], block, sizes)


class GTD0(IncrementalAgent):
    """The first gradient TD. It is stable, and much slower than `GTD2`.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = GTD0(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.0

    It has no trace, so `lam` must be 0.

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        aux_alpha: The step size of the second weights h, in the same forms.

    Raises:
        ValueError: If an argument is out of range.
    """

    _corrects_fully = True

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
        if self._lam:
            raise ValueError(
                f"GTD0 has no trace, so lam must be 0, got {self._lam}. Use GTD or GTD2."
            )
        self._state["aux"] = new_aux(features.n_features, keeps_b=False, shrinks=True)
        self._state["largest_norm"] = np.zeros(2)

    def _learn(self, block: Block, **inputs: Any) -> int:
        sizes = Sizes(*self._both_alphas(block, inputs))
        return gtd0(
            self._value_state(), self._state["aux"], block, sizes, self._state["largest_norm"]
        )


class TrueOnlineGTD(IncrementalAgent):
    """GTD(λ) whose online updates equal its forward view exactly.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = TrueOnlineGTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        aux_alpha: The step size of the second weights h, in the same forms.

    Raises:
        ValueError: If an argument is out of range.
    """

    _corrects_fully = True
    _has_lazy_trace = False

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
        n = features.n_features
        if self._lam:
            self._state.update(h=np.zeros(n), traces=new_traces(n))
        else:
            self._state["aux"] = new_aux(n, keeps_b=False, shrinks=False)

    def _learn(self, block: Block, **inputs: Any) -> int:
        sizes = Sizes(*self._both_alphas(block, inputs))
        if not self._lam:  # With no trace it is GTD, whose rule is faster.
            return gtd(self._value_state(), self._state["aux"], block, sizes, 0.0)
        return true_online_gtd(
            self._value_state(), self._state["h"], self._state["traces"], block, sizes
        )
