"""The emphasis family: one update, in which agents differ only by the emphasis M."""

from typing import Any

import numpy as np

from coptd_gym import _checks, _observations
from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.agents._incremental import IncrementalAgent, blew_up
from coptd_gym.agents._inputs import Feed, Inputs
from coptd_gym.agents._step_sizes import StepSize
from coptd_gym.agents._steps import Block
from coptd_gym.agents._traces import Trace, Weights, add_trace, advance, predict, trace_dot
from coptd_gym.features import (
    Features,
    FeatureTable,
    FunctionFeatures,
    SparseRows,
    squared_norm,
    times,
)


@kernel
def emphatic_td(
    steps: Block,
    phi: SparseRows,
    next_phi: SparseRows,
    emphasis: Array,
    alphas: Array,
    shrink: bool,
    gamma: float,
    lam: float,
    theta: Weights,
    e: Trace,
    scale: Array,
) -> int:
    """e ← ρ (γλ e + M φ);  θ ← θ + α δ e.  With `shrink`, α / (1 + α eᵀφ) stands for α."""
    for t in range(len(steps.reward)):
        reward, rho, alpha = steps.reward[t], steps.rho[t], alphas[t]
        next_gamma = 0.0 if steps.terminated[t] else gamma
        delta = reward + next_gamma * predict(theta, e, next_phi, t) - predict(theta, e, phi, t)
        if blew_up(scale, delta, reward, phi, t) or not emphasis[t] < np.inf:
            return t
        decay = 0.0 if steps.start[t] else gamma * lam
        advance(e, theta, steps.slot[t], rho * decay, rho * emphasis[t], phi, t)
        if shrink:
            overlap = trace_dot(e, phi, t) if e.lasting else e.head[0].gain * squared_norm(phi, t)
            alpha /= 1 + alpha * abs(overlap)
        add_trace(theta, alpha * delta, e, phi, t)
    return -1


class EmphasisAgent(IncrementalAgent):
    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        """M for each step of the block."""
        raise NotImplementedError

    def _learn(self, block: Block, **inputs: Any) -> int:
        phi, next_phi, alpha = inputs["phi"], inputs["next_phi"], inputs["alpha"]
        emphasis = self._emphasis(block, **inputs)
        by_default = self._step_sizes["alpha"] is None
        if by_default:
            self._fill_default_alpha(phi, emphasis, alpha)
        state = (self._state[name] for name in ("theta", "trace", "data_scale"))
        return emphatic_td(
            block, phi, next_phi, emphasis, alpha, by_default, self._gamma, self._lam, *state
        )


class TD(EmphasisAgent):
    """Off-policy TD(λ): M = 1.

    >>> from coptd_gym import OneHot, Transition
    >>> agent = TD(OneHot(2), gamma=0.9, alpha=0.5)
    >>> agent.update(Transition(0, 0, 1.0, 1, terminated=False, truncated=False, rho=1.0))
    >>> agent.value(0)
    0.5

    It weights states as the behavior visits them, and can diverge.
    """

    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        return np.ones(len(block.rho))

    def _needs_order(self) -> bool:
        return self._lam > 0


class KnownRatioTD(EmphasisAgent):
    """TD(λ) with M = d_π / d_μ given by the caller (Hallak and Mannor, 2017, Lemma 1).

    >>> from coptd_gym import Constant
    >>> KnownRatioTD(Constant(), ratio=[0.5, 1.5]).ratio(1)
    1.5

    `ratio` has an entry for each state, or is a function of the observation.
    """

    def __init__(
        self,
        features: Features,
        *,
        ratio: Any,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: Any = None,
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        # The ratio is a single feature, so it is checked and looked up as features are.
        lookup: Features
        if callable(ratio):
            lookup = FunctionFeatures(_CheckedRatio(ratio), 1)
        else:
            ratio = _checks.finite("ratio", _checks.floats("ratio", ratio)).copy()
            if ratio.ndim != 1 or not ratio.size:
                raise ValueError(f"ratio must have one entry for each state, got {ratio.shape}.")
            _checks.number("Each ratio", ratio.min(), 0)
            lookup = FeatureTable(ratio[:, None], getattr(features, "start", 0))
        self._lookup = self._adopt("ratio", lookup)
        self._settings["ratio"] = ratio

    def ratio(self, obs: Any) -> Any:
        """The given ratio at one observation, or at each of a batch."""
        return self._read(self._lookup, obs, _only_feature)

    def _feeds(self, inputs: Inputs) -> dict[str, Feed]:
        return super()._feeds(inputs) | {"ratio": inputs.encoded(self._lookup)}

    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        return _only_feature(inputs["ratio"])

    def _needs_order(self) -> bool:
        return self._lam > 0


def _only_feature(rows: SparseRows) -> Array:
    if rows.values is not None and rows.lookup is not None:
        return np.asarray(rows.values[:, 0].take(rows.lookup.view(np.int64)))
    return times(rows, np.ones(1))


class _CheckedRatio:
    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, obs: Any) -> list[float]:
        return [_checks.number("ratio", _observations.as_array(self.function(obs)).item(), 0)]
