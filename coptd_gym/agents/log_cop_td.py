"""Log-COP-TD(λ, β) (Hallak and Mannor, 2017), a heuristic that learns the ratio's logarithm."""

import math
import warnings
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import helper, kernel, scalars
from coptd_gym._core.observations import Observation, Observations
from coptd_gym.agents._sparse.ratio_weights import Past, extend_past, note_change, past_product
from coptd_gym.agents._sparse.sample import Sample, log_mean, new_sample, present_log_mean, remember
from coptd_gym.agents.linear import IncrementalAgent
from coptd_gym.agents.recent import linear_estimate
from coptd_gym.agents.step_sizes import (
    RatioAlpha,
    StepSize,
    default_ratio_alpha,
    observe_for_ratio_alpha,
)
from coptd_gym.agents.steps import Block
from coptd_gym.features.base import Features
from coptd_gym.features.rows import SparseRows, dot, entry, squared_norm, times, width

RHO_FLOOR = 1e-3
_LARGEST_LOG = 300.0  # of a ratio, so that exp cannot overflow
_BLOWN_UP = 1e12


class LogRatio(NamedTuple):
    """The state and the settings of Log-COP-TD's ratio."""

    w: Array
    visits: Array  # For each feature.
    past: Past  # βN + x. The factor γ_log that makes it N is applied when it is read.
    streams: Array  # For each stream: n, F and the previous log ρ.
    default_alpha: RatioAlpha
    beta: float
    gamma_log: float


@helper
def log_ratio_step(
    ratio: LogRatio, sample: Sample | None, slot: int, x: SparseRows, t: int, alphas: Array
) -> None:
    """One update of the log-ratio: Algorithm 3 of Hallak and Mannor (2017), arXiv:1702.07121.

    It departs from the printed algorithm in two ways. N adds the previous step's features, and not
    this step's. The count n starts at 0, so that it counts the terms in F.
    """
    w, last = ratio.w, ratio.streams[slot]
    inflow = ratio.gamma_log * past_product(ratio.past, w, slot)  # wᵀN
    if last.exists:
        target = last.log_rho + inflow  # This is all that is left of the rule at β = 0.
        if ratio.past.trace.lasting:
            last.n = ratio.beta * last.n + 1  # n ← βn + 1
            # F ← βγ_log F + n log ρ
            last.f = ratio.beta * ratio.gamma_log * last.f + last.n * last.log_rho
            target = (last.f + inflow) / last.n
        _add_error(ratio, sample, target - dot(w, x, t), x, t, alphas)  # w ← w + α (target − wᵀx) x
    extend_past(ratio.past, w, slot, ratio.gamma_log * ratio.beta, x, t)  # N ← γ_log (βN + x)


@helper
def _add_error(
    ratio: LogRatio, sample: Sample | None, error: float, x: SparseRows, t: int, alphas: Array
) -> None:
    for j in range(width(x)):
        i, value = entry(x, t, j)
        if value != 0:
            ratio.visits[i] += 1
            alpha = (
                alphas[t]
                if len(alphas)
                else default_ratio_alpha(ratio.default_alpha, i, ratio.visits[i])
            )
            change = alpha * value * error
            ratio.w[i] += change
            note_change(ratio.past, i, change)
            if sample is not None:
                sample.head[0].log_mean += sample.slope[i] * change


@kernel
def _learn_log_ratio(
    ratio: LogRatio,
    sample: Sample | None,
    totals: Array,
    steps: Block,
    x: SparseRows,
    alphas: Array,
    out: Array,
) -> None:
    """Run `log_ratio_step` over a block. `out` holds each log ρ, and is given each log-ratio.

    Without a `sample`, the ratio is normalised by the paper's running sum X.
    """
    total = totals[0]
    for t in range(len(out)):
        slot, log_rho = steps.slot[t], out[t]
        if sample is None:  # X ← X + exp(wᵀx), in logarithms
            before = dot(ratio.w, x, t)
            total.steps += 1
            total.log_x = max(total.log_x, before) + math.log1p(
                math.exp(-abs(total.log_x - before))
            )
        else:
            remember(sample, x, t)
        if not len(alphas):
            observe_for_ratio_alpha(ratio.default_alpha, log_rho, squared_norm(x, t))
            # Centring moves every log-ratio alike, and spares rare states a long catch-up.
            log_rho -= ratio.default_alpha.head[0].mean
        log_ratio_step(ratio, sample, slot, x, t, alphas)
        after = dot(ratio.w, x, t)
        level = total.log_x - math.log(total.steps) if sample is None else log_mean(sample, ratio.w)
        out[t] = min(after - level, _LARGEST_LOG) if abs(after) < _BLOWN_UP else np.nan
        ratio.streams[slot].log_rho, ratio.streams[slot].exists = log_rho, True


class LogCOPTD(IncrementalAgent):
    """COP-TD on the logarithm of the ratio. It is biased, but fits ratios that grow exponentially.

    >>> from coptd_gym import Binary
    >>> LogCOPTD(Binary(8), gamma_log=0.9).ratio(3)
    1.0

    Inside the logarithm ρ is floored at 0.001. Where the target rules actions out, the ratio then
    depends on that floor, and the agent warns once.

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        ratio_features: Features of the log-ratio, of any sign; by default, `features`.
        ratio_alpha: The log-ratio's step size.
        ratio_theta0: Its first weights.
        beta: The same as for `COPTD`.
        emphasis: The same as for `COPTD`.
        gamma_log: The discount on older log ρ.
        normalizer: "current" makes the ratio average 1 under the present weights; the paper's
            "running" averages over stale ones.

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
        ratio_features: Features | None = None,
        ratio_alpha: StepSize = None,
        ratio_theta0: ArrayLike | None = None,
        beta: float = 0.0,
        gamma_log: float = 0.9999,
        normalizer: Literal["current", "running"] = "current",
        emphasis: Literal["ratio", "blend"] = "ratio",
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._adopt_ratio(ratio_features, ratio_alpha, beta, emphasis)
        n = self._ratio_features.n_features
        self._settings.update(
            gamma_log=checks.number("gamma_log", gamma_log, 0, 1),
            normalizer=checks.choice("normalizer", normalizer, ("current", "running")),
        )
        self._state.update(
            w=checks.vector("ratio_theta0", 0.0 if ratio_theta0 is None else ratio_theta0, n),
            visits=np.zeros(n, np.int64),
            totals=scalars(steps=0, log_x=-np.inf, warned=False),
            stream_last=scalars(log_rho=0.0, n=0.0, f=0.0, exists=False),
        )
        if normalizer == "current":
            self._state["sample"] = new_sample(self._ratio_features)

    @property
    def ratio_features(self) -> Features:
        """The features of the state ratio."""
        return self._ratio_features

    def ratio(self, obs: Observation | Observations) -> Any:
        """The estimated state ratio d_π / d_μ.

        >>> import coptd_gym as cg
        >>> cg.LogCOPTD(cg.OneHot(3)).ratio([0, 2])  # before any step
        array([1., 1.])

        Args:
            obs: One observation, or a batch.

        Returns:
            A float, or an array with an entry for each observation.

        Raises:
            DivergenceError: If the weights blew up.
        """
        return self._read(self._ratio_features, obs, self._ratios)

    estimate = linear_estimate

    def _needs_order(self) -> bool:
        return True

    def _learn(self, block: Block, **inputs: Any) -> int:
        state = self._state
        floored = block.rho.min() < RHO_FLOOR
        if floored and not state["totals"][0].warned:
            state["totals"][0].warned = True
            warnings.warn(
                f"LogCOPTD met a ρ of {block.rho.min():g} and floors it at {RHO_FLOOR} inside the "
                "logarithm. Its heuristic is poor for such targets; prefer COPTD or LSCOP.",
                stacklevel=5,
            )
        logs = np.log(np.maximum(block.rho, RHO_FLOOR) if floored else block.rho)
        arrays = (state[name] for name in ("w", "visits", "past", "stream_last", "ratio_alpha"))
        ratio = LogRatio._make((*arrays, self._beta, self._settings["gamma_log"]))
        x, alphas = inputs.get("x", block.phi), self._ratio_alphas(inputs["ratio_alpha"])
        _learn_log_ratio(ratio, state.get("sample"), state["totals"], block, x, alphas, logs)
        return self._learn_emphatically(block, np.exp(logs, out=logs), inputs["alpha"])

    def _ratios(self, rows: SparseRows) -> Array:
        w, total = self._state["w"], self._state["totals"][0]
        if "sample" in self._state:
            level = present_log_mean(self._state["sample"], w)
        else:
            level = total.log_x - math.log(total.steps) if total.steps else 0.0
        return np.asarray(np.exp(np.minimum(times(rows, w) - level, _LARGEST_LOG)))
