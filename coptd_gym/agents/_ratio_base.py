"""What COP-TD and Log-COP-TD share: an emphasis that is a learned ratio."""

from typing import Any, NamedTuple

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import helper
from coptd_gym.agents._emphasis import EmphasisAgent
from coptd_gym.agents._index_set import dot_over
from coptd_gym.agents._inputs import Feed, Inputs
from coptd_gym.agents._step_sizes import StepSize, new_ratio_alpha
from coptd_gym.agents._steps import Block
from coptd_gym.agents._traces import Trace, add_to_trace, fold, must_fold, new_trace
from coptd_gym.features import Features, SparseRows, dot, entry, is_builtin, most_active, width


class Past(NamedTuple):
    """Each stream's trace of earlier ratio features, and its product with the ratio weights.

    It outlives episodes, since for the ratio a reset is one more transition.
    """

    trace: Trace
    product: Array  # carried along as the weights change; NaN when it must be computed afresh
    stream_indices: Array  # the previous step's features, which at β = 0 are the whole trace
    stream_values: Array


def new_past(features: Features, lasting: bool) -> Past:
    shape = (1, 0 if lasting else most_active(features))
    trace = new_trace(features.n_features, lasting, always_lazy=True)
    return Past(trace, np.zeros(1), np.zeros(shape, np.uint64), np.zeros(shape))


@helper
def past_product(past: Past, w: Array, slot: int) -> float:
    """wᵀ(this stream's trace)."""
    trace = past.trace
    if not trace.lasting:
        total = w[past.stream_indices[slot, 0]] * past.stream_values[slot, 0]
        for j in range(1, past.stream_indices.shape[1]):
            total += w[past.stream_indices[slot, j]] * past.stream_values[slot, j]
        return float(total)
    if must_fold(trace, slot, 1.0) or np.isnan(past.product[0]):
        fold(trace, slot, 1.0)
        past.product[0] = dot_over(trace.live, trace.values, w)
    return float(past.product[0])


@helper
def note_change(past: Past, i: int, change: float) -> None:
    """Follow w[i] ← w[i] + change."""
    if past.trace.lasting:
        past.product[0] += change * past.trace.head[0].scale * past.trace.values[i]


@helper
def extend_past(past: Past, w: Array, slot: int, decay: float, x: SparseRows, t: int) -> None:
    """trace ← decay · trace + x. `past_product` must have brought this stream in."""
    trace = past.trace
    if not trace.lasting:
        for j in range(past.stream_indices.shape[1]):
            i, value = entry(x, t, j) if j < width(x) else (np.uint64(0), 0.0)
            past.stream_indices[slot, j], past.stream_values[slot, j] = i, value
        return
    if must_fold(trace, slot, decay):
        fold(trace, slot, decay)
        past.product[0] = dot_over(trace.live, trace.values, w)
    else:
        trace.head[0].scale *= decay
        past.product[0] *= decay
    add_to_trace(trace, 1.0, x, t)
    past.product[0] += dot(w, x, t)


class RatioAgent(EmphasisAgent):
    _needs_nonnegative = False

    def _set_up_ratio(
        self, features: Features | None, alpha: StepSize, beta: float, emphasis: str
    ) -> None:
        features = self._features if features is None else features
        self._ratio_features = self._adopt("ratio_features", features)
        self._adopt_step_size("ratio_alpha", alpha)
        self._beta = self._settings["beta"] = _checks.number("beta", beta, 0, 1, open_high=True)
        self._settings["emphasis"] = _checks.choice("emphasis", emphasis, ("ratio", "blend"))
        self._state["past"] = new_past(self._ratio_features, self._beta > 0)
        self._state["ratio_alpha"] = new_ratio_alpha(features.n_features)

    @property
    def ratio_features(self) -> Features:
        return self._ratio_features

    def ratio(self, obs: Any) -> Any:
        """The estimate of d_π / d_μ at one observation, or at each of a batch."""
        return self._read(self._ratio_features, obs, self._ratios)

    def _ratios(self, rows: SparseRows) -> Array:
        raise NotImplementedError

    def _learn_ratio(self, block: Block, x: SparseRows, alphas: Array | None) -> Array:
        """Update the ratio, and give its estimate at each step's state just after that step."""
        raise NotImplementedError

    def _feeds(self, inputs: Inputs) -> dict[str, Feed]:
        feeds = super()._feeds(inputs)
        if self._ratio_features is not self._features or not is_builtin(self._features):
            feeds["x"] = inputs.encoded(self._ratio_features, self._needs_nonnegative)
        return feeds

    def _emphasis(self, block: Block, **inputs: Any) -> Array:
        alphas = None if self._step_sizes["ratio_alpha"] is None else inputs["ratio_alpha"]
        ratio = self._learn_ratio(block, inputs.get("x", inputs["phi"]), alphas)
        if self._settings["emphasis"] == "blend":
            return self._lam + (1 - self._lam) * ratio
        return ratio
