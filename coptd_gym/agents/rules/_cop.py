"""COP-TD(λ, β) (Hallak and Mannor, 2017)."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._compiled import Flag, flag, kernel, scalars
from coptd_gym.agents._intake import Block, StepSize, require_nonnegative
from coptd_gym.agents._sparse import (
    LAGS,
    Lags,
    Past,
    RatioWeights,
    count_visit,
    extend_past,
    move,
    new_lags,
    new_ratio_weights,
    past_product,
    project_on_simplex,
    push_lag,
    rescale,
    weighted_target,
)
from coptd_gym.agents.rules._ratio_base import RatioAgent
from coptd_gym.agents.rules._step_sizes import (
    RatioAlpha,
    default_ratio_alpha,
    observe_for_ratio_alpha,
)
from coptd_gym.features import (
    Features,
    SparseRows,
    dot,
    entry,
    is_one_hot,
    spelled_out,
    squared_norm,
    width,
)


@kernel
def cop_ratio(
    steps: Block,
    x: SparseRows,
    alphas: Array,
    beta: float,
    c: float,
    simplex: Flag,
    start_fresh: bool,
    w: RatioWeights,
    past: Past,
    streams: Array,
    default_alpha: RatioAlpha,
    lags: Lags | None,
    out: Array,
) -> None:
    """n ← βn + 1;  F ← cρ (βF + x);  w ← Π(w + α_d ((wᵀF + B) / n − wᵀx) x).

    ρ and the x in F are the previous step's; `past` holds the bracket. B ← cρβ B + (1 − c) n is the
    discount's pull towards 1. The rule is linear in w, so it runs on the unscaled weights.
    """
    by_default = len(alphas) == 0
    for t in range(len(out)):
        slot = steps.slot[t]
        last = streams[slot]
        count_visit(w, start_fresh, x, t)
        if by_default:
            observe_for_ratio_alpha(default_alpha, steps.rho[t], squared_norm(x, t))
        w_f = c * last.rho * past_product(past, w.raw, slot)
        if last.exists:
            last.n = beta * last.n + 1
            if c < 1:
                last.b = c * last.rho * beta * last.b + (1 - c) * last.n
                w_f += last.b / w.head[0].scale
            if lags is None:
                error = (w_f / last.n if beta else w_f) - dot(w.raw, x, t)
            else:
                error = weighted_target(lags, w.raw, slot, entry(x, t, 0)[0]) - dot(w.raw, x, t)
            for j in range(width(x)):
                i, value = entry(x, t, j)
                if value != 0:
                    alpha = (
                        default_ratio_alpha(default_alpha, i, w.visits[i])
                        if by_default
                        else alphas[t]
                    )
                    move(w, past, i, alpha * value * error, len(simplex) == 0)
        if simplex:
            project_on_simplex(w, past)
        else:
            rescale(w, past)
        out[t] = w.head[0].scale * dot(w.raw, x, t)
        extend_past(past, w.raw, slot, c * last.rho * beta, x, t)
        if lags is not None:
            push_lag(lags, slot, entry(x, t, 0)[0], steps.rho[t])
        last.rho, last.exists = steps.rho[t], True


class COPTD(RatioAgent):
    """Learns the state ratio d_π / d_μ, and with it reaches on-policy TD's fixed point.

    >>> import coptd_gym as cg, gymnasium as gym
    >>> chain = gym.make("coptd_gym/Chain-v0", n_states=2)
    >>> log = cg.collect(chain, [0.5, 0.5], 100_000, seed=0).for_target([0.25, 0.75])
    >>> agent = COPTD(cg.Constant(), gamma=0.9, ratio_features=cg.OneHot(2))
    >>> agent.update_many(log)
    >>> agent.ratio([0, 1]).round(1)
    array([0.5, 1.5])

    Args:
        features: of the value.
        gamma: the discount.
        alpha: the step size: a number, a `Decay`, a function of the step count, or None for the
            default.
        lam: the trace's decay λ.
        theta0: the first weights; zeros by default.
        ratio_features: non-negative features of the ratio; by default, `features`.
        ratio_alpha: the ratio's step size.
        ratio_theta0: its first weights.
        beta: how far back the ratio's target looks, as λ does for values.
        ratio_discount: below 1, pulls the ratio towards 1 (Gelada and Bellemare, 2019).
        projection: "rescale", or the paper's "simplex", which costs O(features) a step.
        emphasis: "ratio", or the paper's "blend" λ + (1 − λ)·ratio, which is biased for λ > 0.
        weighting: "beta", or "variance" to weight the last eight steps by inverse variance. That
            needs one active ratio feature, `beta=0` and no discount.

    Raises:
        ValueError: if an argument is out of range.
    """

    _needs_nonnegative = True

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
        ratio_discount: float = 1.0,
        projection: Literal["rescale", "simplex"] = "rescale",
        emphasis: Literal["ratio", "blend"] = "ratio",
        weighting: Literal["beta", "variance"] = "beta",
    ) -> None:
        super().__init__(features, gamma=gamma, alpha=alpha, lam=lam, theta0=theta0)
        self._set_up_ratio(ratio_features, ratio_alpha, beta, emphasis)
        require_nonnegative(getattr(self._ratio_features, "_nonnegative", True))
        n = self._ratio_features.n_features
        if ratio_theta0 is not None:
            ratio_theta0 = _checks.vector("ratio_theta0", ratio_theta0, n)
            _checks.number("Each entry of ratio_theta0", ratio_theta0.min(), 0)
            _checks.positive("The largest entry of ratio_theta0", ratio_theta0.max())
        self._settings.update(
            ratio_theta0=ratio_theta0,
            ratio_discount=_checks.number("ratio_discount", ratio_discount, 0, 1),
            projection=_checks.choice("projection", projection, ("rescale", "simplex")),
            weighting=_checks.choice("weighting", weighting, ("beta", "variance")),
        )
        # A weight that was only ever rescaled can drift without limit, and would swamp the rest.
        self._start_fresh = ratio_alpha is None and ratio_theta0 is None
        self._state.update(
            ratio=new_ratio_weights(n, None if ratio_theta0 is None else ratio_theta0.copy()),
            stream_last=scalars(rho=0.0, n=0.0, b=0.0, exists=False),
        )
        if weighting == "variance":
            if not is_one_hot(self._ratio_features) or beta > 0 or ratio_discount < 1:
                raise ValueError(
                    'weighting="variance" needs one-hot ratio features, beta=0 and '
                    "ratio_discount=1. Change those, or drop the option."
                )
            _checks.fits_in_memory("Variances by state", 24 * LAGS * n, "Use fewer ratio features.")
            self._state["lags"] = new_lags(n)

    def _learn_ratio(self, block: Block, x: SparseRows, alphas: Array | None) -> Array:
        out, state, settings = np.empty(len(block.rho)), self._state, self._settings
        cop_ratio(
            block,
            x,
            np.empty(0) if alphas is None else alphas,
            self._beta,
            settings["ratio_discount"],
            flag(settings["projection"] == "simplex"),
            self._start_fresh,
            state["ratio"],
            state["past"],
            state["stream_last"],
            state["ratio_alpha"],
            state.get("lags"),
            out,
        )
        return out

    def _ratios(self, rows: SparseRows) -> Array:
        w = self._state["ratio"]
        head, (indices, values) = w.head[0], spelled_out(rows)
        require_nonnegative(values.min(initial=0) >= 0)
        if not (head.started or head.fresh):
            return np.ones(len(indices))
        weights = head.scale * w.raw[indices]
        if self._start_fresh:
            weights = np.where(w.visits[indices] > 0, weights, head.fresh)
        return np.asarray((weights * values).sum(axis=1))
