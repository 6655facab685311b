"""Log-COP-TD(λ, β) (Hallak and Mannor, 2017), a heuristic that learns the ratio's logarithm."""

import math
import warnings
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import kernel, scalars
from coptd_gym.agents._intake import Block, StepSize
from coptd_gym.agents._sparse import (
    Past,
    Sample,
    extend_past,
    log_mean,
    new_sample,
    note_change,
    past_product,
    present_log_mean,
    remember,
)
from coptd_gym.agents.rules._ratio_base import RatioAgent
from coptd_gym.agents.rules._step_sizes import (
    RatioAlpha,
    default_ratio_alpha,
    observe_for_ratio_alpha,
)
from coptd_gym.features import Features, SparseRows, dot, entry, squared_norm, times, width

RHO_FLOOR = 1e-3
_LARGEST_LOG = 300.0  # of a ratio, so that exp cannot overflow
_BLOWN_UP = 1e12


@kernel
def log_cop_ratio(
    steps: Block,
    x: SparseRows,
    log_rho: Array,
    alphas: Array,
    beta: float,
    gamma_log: float,
    w: Array,
    visits: Array,
    totals: Array,
    past: Past,
    streams: Array,
    default_alpha: RatioAlpha,
    sample: Sample | None,
    out: Array,
) -> None:
    """n ← βn + 1;  N ← γ_log (βN + x);  F ← βγ_log F + n log ρ;  w ← w + α_d ((F + wᵀN)/n − wᵀx) x.

    ρ and the x in N are the previous step's; `past` holds the bracket. Writes log-ratios.
    """
    by_default, total = len(alphas) == 0, totals[0]
    for t in range(len(out)):
        slot, term = steps.slot[t], log_rho[t]
        last, before = streams[slot], dot(w, x, t)
        if sample is None:  # X ← X + exp(wᵀx), in logs
            total.steps += 1
            total.log_x = max(total.log_x, before) + math.log1p(
                math.exp(-abs(total.log_x - before))
            )
        else:
            remember(sample, x, t)
        if by_default:
            observe_for_ratio_alpha(default_alpha, term, squared_norm(x, t))
            # Centring moves every log-ratio alike, and spares rare states a long catch-up.
            term -= default_alpha.head[0].mean
        w_n = gamma_log * past_product(past, w, slot)
        if last.exists:
            if past.trace.lasting:
                last.n = beta * last.n + 1
                last.f = beta * gamma_log * last.f + last.n * last.log_rho
                error = (last.f + w_n) / last.n - before
            else:  # β = 0
                error = last.log_rho + w_n - before
            for j in range(width(x)):
                i, value = entry(x, t, j)
                if value != 0:
                    visits[i] += 1
                    alpha = (
                        default_ratio_alpha(default_alpha, i, visits[i])
                        if by_default
                        else alphas[t]
                    )
                    change = alpha * value * error
                    w[i] += change
                    note_change(past, i, change)
                    if sample is not None:
                        sample.head[0].log_mean += sample.slope[i] * change
        after = dot(w, x, t)
        level = total.log_x - math.log(total.steps) if sample is None else log_mean(sample, w)
        out[t] = min(after - level, _LARGEST_LOG) if abs(after) < _BLOWN_UP else np.nan
        extend_past(past, w, slot, gamma_log * beta, x, t)
        last.log_rho, last.exists = term, True


class LogCOPTD(RatioAgent):
    """COP-TD on the logarithm of the ratio. It is biased, but fits ratios that grow exponentially.

    >>> from coptd_gym import Binary
    >>> LogCOPTD(Binary(8), gamma_log=0.9).ratio(3)
    1.0

    Inside the logarithm ρ is floored at 0.001. Where the target rules actions out, the ratio then
    depends on that floor, and the agent warns once.

    Args:
        features: of the value.
        gamma: the discount.
        alpha: the step size: a number, a `Decay`, a function of the step count, or None for the
            default.
        lam: the trace's decay λ.
        theta0: the first weights; zeros by default.
        ratio_features: features of the log-ratio, of any sign; by default, `features`.
        ratio_alpha: the log-ratio's step size.
        ratio_theta0: its first weights.
        beta: as for `COPTD`.
        emphasis: as for `COPTD`.
        gamma_log: the discount on older log ρ.
        normalizer: "current" makes the ratio average 1 under the present weights; the paper's
            "running" averages over stale ones.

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
        ratio_features: Features | None = None,
        ratio_alpha: StepSize = None,
        ratio_theta0: ArrayLike | None = None,
        beta: float = 0.0,
        gamma_log: float = 0.9999,
        normalizer: Literal["current", "running"] = "current",
        emphasis: Literal["ratio", "blend"] = "ratio",
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._set_up_ratio(ratio_features, ratio_alpha, beta, emphasis)
        n = self._ratio_features.n_features
        self._settings.update(
            gamma_log=_checks.number("gamma_log", gamma_log, 0, 1),
            normalizer=_checks.choice("normalizer", normalizer, ("current", "running")),
        )
        self._state.update(
            w=_checks.vector("ratio_theta0", 0.0 if ratio_theta0 is None else ratio_theta0, n),
            visits=np.zeros(n, np.int64),
            totals=scalars(steps=0, log_x=-np.inf, warned=False),
            stream_last=scalars(log_rho=0.0, n=0.0, f=0.0, exists=False),
        )
        if normalizer == "current":
            self._state["sample"] = new_sample(self._ratio_features)

    def _learn_ratio(self, block: Block, x: SparseRows, alphas: Array | None) -> Array:
        out, state = np.empty(len(block.rho)), self._state
        floored = block.rho.min() < RHO_FLOOR
        if floored and not state["totals"][0].warned:
            state["totals"][0].warned = True
            warnings.warn(
                f"LogCOPTD met a ρ of {block.rho.min():g} and floors it at {RHO_FLOOR} inside the "
                "logarithm. Its heuristic is poor for such targets; prefer COPTD or LSCOP.",
                stacklevel=5,
            )
        log_cop_ratio(
            block,
            x,
            np.log(np.maximum(block.rho, RHO_FLOOR) if floored else block.rho),
            np.empty(0) if alphas is None else alphas,
            self._beta,
            self._settings["gamma_log"],
            state["w"],
            state["visits"],
            state["totals"],
            state["past"],
            state["stream_last"],
            state["ratio_alpha"],
            state.get("sample"),
            out,
        )
        return np.exp(out, out=out)

    def _ratios(self, rows: SparseRows) -> Array:
        w, total = self._state["w"], self._state["totals"][0]
        if "sample" in self._state:
            level = present_log_mean(self._state["sample"], w)
        else:
            level = total.log_x - math.log(total.steps) if total.steps else 0.0
        return np.asarray(np.exp(np.minimum(times(rows, w) - level, _LARGEST_LOG)))
