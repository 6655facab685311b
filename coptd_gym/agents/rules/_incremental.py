"""What the agents with a step size share."""

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import helper
from coptd_gym.agents._intake import (
    Block,
    BuiltinAgent,
    Decay,
    Feed,
    Inputs,
    StepSize,
    checked_step_size,
    step_size_feed,
)
from coptd_gym.agents._sparse import Trace, Weights, new_trace, new_weights, predict, weights_at
from coptd_gym.agents.rules import _step_sizes
from coptd_gym.features import Features, SparseRows, spelled_out, squared_norm

_LONGEST_HORIZON = 500
_BLOWN_UP = 1e7  # times the largest reward or initial value


class IncrementalAgent(BuiltinAgent):
    _has_lazy_trace = True

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
    ) -> None:
        super().__init__(features, gamma)
        self._step_sizes: dict[str, StepSize] = {}
        self._adopt_step_size("alpha", alpha)
        self._lam = self._settings["lam"] = _checks.number("lam", lam, 0, 1)
        n = features.n_features
        initial = _checks.vector("theta0", 0.0 if theta0 is None else theta0, n)
        self._state.update(
            theta=new_weights(initial),
            trace=new_trace(n, self._has_lazy_trace and self._gamma * self._lam > 0),
            default_alpha=_step_sizes.new_default_alpha(n),
            data_scale=np.array([0.0, np.abs(initial).max()]),
        )

    def _adopt_step_size(self, name: str, step_size: StepSize) -> None:
        checked = checked_step_size(name, step_size)
        self._settings[name] = self._step_sizes[name] = checked
        self._holds_steps &= isinstance(checked, Decay) or not callable(checked)

    def _feeds(self, inputs: Inputs) -> dict[str, Feed]:
        return super()._feeds(inputs) | {
            name: step_size_feed(name, size, self._count + inputs.ahead, len(inputs))
            for name, size in self._step_sizes.items()
        }

    def _fill_default_alpha(self, phi: SparseRows, emphasis: Array, out: Array) -> None:
        state = self._state["default_alpha"]
        _step_sizes.fill_default_alpha(
            state, phi, emphasis, self._settling_rate(), self._gamma * self._lam, out
        )

    def _settling_rate(self) -> float:
        """The share of a value's error that a step of size 1 removes."""
        return max(1 - self._gamma, 1 / _LONGEST_HORIZON)

    def _theta(self) -> Array:
        return weights_at(self._state["theta"], self._state["trace"], slice(None))

    def _values(self, rows: SparseRows) -> Array:
        indices, values = spelled_out(rows)
        weights = weights_at(self._state["theta"], self._state["trace"], indices)
        return np.asarray((weights * values).sum(axis=1))


@helper
def blew_up(scale: Array, delta: float, reward: float, phi: SparseRows, t: int) -> bool:
    """Whether a TD error is beyond anything that the rewards and the first weights explain.

    `scale` holds the largest such size so far, and the largest initial weight.
    """
    if abs(reward) <= scale[0] and abs(delta) <= _BLOWN_UP * scale[0]:
        return False
    scale[0] = max(scale[0], abs(reward), scale[1] * max(1.0, squared_norm(phi, t)))
    return not abs(delta) <= _BLOWN_UP * scale[0]


@helper
def td_error(
    steps: Block,
    phi: SparseRows,
    next_phi: SparseRows,
    gamma: float,
    theta: Weights,
    e: Trace,
    t: int,
) -> tuple[float, float]:
    """δ = r + γ θᵀφ′ − θᵀφ, and the γ in it, which is 0 after a termination."""
    next_gamma = 0.0 if steps.terminated[t] else gamma
    return steps.reward[t] + next_gamma * predict(theta, e, next_phi, t) - predict(
        theta, e, phi, t
    ), next_gamma
