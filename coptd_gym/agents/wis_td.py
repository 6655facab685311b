"""WIS-TD(λ) (Mahmood and Sutton, 2015)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import helper, kernel
from coptd_gym.agents._sparse.traces import Traces, decay_traces, enlist, new_traces, traced_dot
from coptd_gym.agents.linear import IncrementalAgent, Values, blew_up
from coptd_gym.agents.step_sizes import StepSize
from coptd_gym.agents.steps import Block
from coptd_gym.features.base import Features
from coptd_gym.features.rows import dot, entry, squared_norm, width

_V, _E, _D = range(3)


@helper
def _use(u: Array, i: int, x: float, rho: float, alpha: float, eta: float) -> float:
    u[i] = (1 - eta * x * x) * (1 / alpha if u[i] == -np.inf else u[i]) + rho * x * x
    return float(u[i])


@kernel
def wis_td(
    v: Values,
    steps: Block,
    u: Array,
    traces: Traces,
    recency: float,
    alphas: Array,
    is_default: bool,
) -> int:
    """WIS-TD(λ): Mahmood and Sutton (2015), "Off-policy learning based on weighted importance
    sampling with linear computational complexity".

    It departs from the source only in shrinking a default step size so that it cannot overshoot.
    Products are entry by entry, u starts at 1/α, and η is `recency`, or α if that is negative:

    u ← (1 − ηφ²) u + ρφ² + (ρ − 1) γλ (1 − ηφ²) v
    v ← ργλ (1 − ηφ²) v + ρφ²
    a = φ / u
    e ← ρ a + γλρ (e − ρ (φᵀe) a)
    θ ← θ + (r + γv′ − v_old) e + ρ (v_old − θᵀφ) a + (ρ − 1) γλ (d − ρ (dᵀφ) a)
    d ← ργλ (d − ρ (dᵀφ) a) + (r + v′ − v_old) e
    """
    z, theta, gamma, lam = traces.stream_values, v.theta.base, v.gamma, v.lam
    phi, next_phi = steps.phi, steps.next_phi
    for t in range(len(steps.reward)):
        slot, rho, reward, alpha = steps.slot[t], steps.rho[t], steps.reward[t], alphas[t]
        last, value = traces.stream_head[slot], dot(theta, phi, t)
        next_value = 0.0 if steps.terminated[t] else dot(theta, next_phi, t)
        if blew_up(v.scale, reward + gamma * next_value - value, steps, t):
            return t
        decay, v_old = (0.0, value) if steps.start[t] else (gamma * lam, last.next_value)
        alpha = alpha / (1 + alpha * max(rho, 1.0) * squared_norm(phi, t)) if is_default else alpha
        eta = alpha if recency < 0 else recency
        if lam == 0:  # with no trace, θ ← θ + ρ δ a
            for j in range(width(phi)):
                i, x = entry(phi, t, j)
                if x != 0 and _use(u, i, x, rho, alpha, eta) != 0:
                    theta[i] += rho * x / u[i] * (reward + gamma * next_value - value)
            continue
        phi_e, phi_d = traced_dot(traces, slot, _E, phi, t), traced_dot(traces, slot, _D, phi, t)
        for j in range(width(phi)):
            i, x = entry(phi, t, j)
            if x != 0:
                _use(u, i, x, rho, alpha, eta)
                z[slot, i, _V] *= 1 - eta * x * x
        for position in range(last.listed if decay else 0):
            i = traces.stream_members[slot, position]
            u[i] += (rho - 1) * decay * z[slot, i, _V]
            theta[i] += (rho - 1) * decay * z[slot, i, _D]
        decay_traces(traces, slot, rho * decay, rho * decay, rho * decay)
        for j in range(width(phi)):
            i, x = entry(phi, t, j)
            if x != 0 and u[i] != 0:
                a = x / u[i]
                enlist(traces, slot, i)
                z[slot, i, _V] += rho * x * x
                z[slot, i, _E] += rho * (1 - decay * rho * phi_e) * a
                z[slot, i, _D] -= rho * decay * rho * phi_d * a
                theta[i] += rho * (v_old - value - (rho - 1) * decay * phi_d) * a
        for position in range(last.listed):
            i = traces.stream_members[slot, position]
            theta[i] += (reward + gamma * next_value - v_old) * z[slot, i, _E]
            z[slot, i, _D] += (reward + next_value - v_old) * z[slot, i, _E]
        last.next_value = next_value
    return -1


class WISTD(IncrementalAgent):
    """TD(λ) with weighted importance sampling, and a step size for each feature.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = WISTD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, False, False, rho=1.0))
    >>> agent.value(0)
    0.5

    A feature's step size starts at `alpha`, and is 1 over its recent weighted use.

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        recency: How fast old use is forgotten. By default it is `alpha`, and 0 forgets nothing.

    Raises:
        ValueError: If an argument is out of range.
    """

    _has_lazy_trace = False

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
        recency: float | None = None,
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._settings["recency"] = (
            None if recency is None else checks.number("recency", recency, 0)
        )
        n = features.n_features
        self._state.update(usage=np.full(n, -np.inf), traces=new_traces(n))  # −∞ until first used

    def _learn(self, block: Block, **inputs: Any) -> int:
        state, recency = self._state, self._settings["recency"]
        return wis_td(
            self._value_state(),
            block,
            state["usage"],
            state["traces"],
            -1.0 if recency is None else recency,
            *self._alphas(block, inputs["alpha"]),
        )
