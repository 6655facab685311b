"""COP-TD(λ, β) (Hallak and Mannor, 2017)."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import Flag, flag, helper, kernel, scalars
from coptd_gym._core.observations import Observation, Observations
from coptd_gym.agents._sparse.ratio_weights import (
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
from coptd_gym.agents.linear import IncrementalAgent
from coptd_gym.agents.recent import linear_estimate
from coptd_gym.agents.step_sizes import (
    RatioAlpha,
    StepSize,
    default_ratio_alpha,
    observe_for_ratio_alpha,
)
from coptd_gym.agents.steps import Block, require_nonnegative
from coptd_gym.features.base import Features, is_one_hot
from coptd_gym.features.rows import SparseRows, dot, entry, spelled_out, squared_norm, width


class Ratio(NamedTuple):
    """The state and the settings of COP-TD's ratio."""

    w: RatioWeights
    followon: Past  # βF + x. The factor ρ that makes it F is applied when it is read.
    streams: Array  # For each stream: n, the previous ρ, and the discount's pull B.
    default_alpha: RatioAlpha
    beta: float
    discount: float
    simplex: Flag
    start_fresh: bool


@helper
def ratio_step(
    ratio: Ratio, lags: Lags | None, slot: int, x: SparseRows, t: int, alphas: Array
) -> float:
    """One update of the state ratio: Algorithm 2 of Hallak and Mannor (2017), arXiv:1702.07121.

    It departs from the printed algorithm in three ways. The count n starts at 0, so that it counts
    the terms in F. The default projection Π clips w at 0 and rescales it, which costs less than
    the paper's Euclidean projection. And a reset counts as one more transition.
    """
    w, last = ratio.w, ratio.streams[slot]
    count_visit(w, ratio.start_fresh, x, t)  # N ← N + x
    inflow = ratio.discount * last.rho * past_product(ratio.followon, w.raw, slot)  # wᵀF
    if last.exists:
        last.n = ratio.beta * last.n + 1  # n ← βn + 1
        error = _target(ratio, lags, slot, inflow, x, t) - dot(w.raw, x, t)  # δ = wᵀ(F/n − x)
        _add_error(ratio, error, x, t, alphas)  # w ← w + αδx
    if ratio.simplex:  # w ← Π(w)
        project_on_simplex(w, ratio.followon)
    else:
        rescale(w, ratio.followon)
    decay = ratio.discount * last.rho * ratio.beta
    extend_past(ratio.followon, w.raw, slot, decay, x, t)  # F ← ρ(βF + x), for the next step
    return float(w.head[0].scale * dot(w.raw, x, t))  # wᵀx


@helper
def _target(
    ratio: Ratio, lags: Lags | None, slot: int, inflow: float, x: SparseRows, t: int
) -> float:
    """wᵀF / n, or one of its two variants. The rule is linear in w, so it uses unscaled weights."""
    last, c = ratio.streams[slot], ratio.discount
    if lags is not None:
        return weighted_target(lags, ratio.w.raw, slot, entry(x, t, 0)[0])
    if c < 1:  # Gelada and Bellemare (2019) pull the target towards 1: B ← cρβB + (1 − c) n.
        last.b = c * last.rho * ratio.beta * last.b + (1 - c) * last.n
        inflow += last.b / ratio.w.head[0].scale
    return float(inflow / last.n if ratio.beta else inflow)


@helper
def _add_error(ratio: Ratio, error: float, x: SparseRows, t: int, alphas: Array) -> None:
    """w ← w + αδx. Without `alphas`, each feature has its own default step size."""
    for j in range(width(x)):
        i, value = entry(x, t, j)
        if value != 0:
            alpha = (
                alphas[t]
                if len(alphas)
                else default_ratio_alpha(ratio.default_alpha, i, ratio.w.visits[i])
            )
            move(ratio.w, ratio.followon, i, alpha * value * error, len(ratio.simplex) == 0)


@kernel
def _learn_ratio(
    ratio: Ratio, lags: Lags | None, steps: Block, x: SparseRows, alphas: Array, out: Array
) -> None:
    """Run `ratio_step` over a block, and write each step's ratio to `out`."""
    for t in range(len(out)):
        slot, rho = steps.slot[t], steps.rho[t]
        if not len(alphas):
            observe_for_ratio_alpha(ratio.default_alpha, rho, squared_norm(x, t))
        out[t] = ratio_step(ratio, lags, slot, x, t, alphas)
        if lags is not None:
            push_lag(lags, slot, entry(x, t, 0)[0], rho)
        ratio.streams[slot].rho, ratio.streams[slot].exists = rho, True


class COPTD(IncrementalAgent):
    """Learns the state ratio d_π / d_μ, and with it reaches on-policy TD's fixed point.

    >>> import coptd_gym as cg, gymnasium as gym
    >>> chain = gym.make("coptd_gym/Chain-v0", n_states=2)
    >>> log = cg.collect(chain, [0.5, 0.5], 100_000, seed=0).for_target([0.25, 0.75])
    >>> agent = COPTD(cg.Constant(), gamma=0.9, ratio_features=cg.OneHot(2))
    >>> agent.update_many(log)
    >>> agent.ratio([0, 1]).round(1)
    array([0.5, 1.5])

    Args:
        features: The features in which the value function is linear.
        gamma: The discount.
        alpha: The step size. It is a number, a `Decay`, a function of the step count, or None for
            the default.
        lam: The decay λ of the eligibility trace.
        theta0: The initial weights, which are zeros by default.
        ratio_features: Non-negative features of the ratio; by default, `features`.
        ratio_alpha: The ratio's step size.
        ratio_theta0: Its first weights.
        beta: How far back the ratio's target looks, as λ does for values.
        ratio_discount: Below 1, pulls the ratio towards 1 (Gelada and Bellemare, 2019).
        projection: "rescale", or the paper's "simplex", which costs O(features) a step.
        emphasis: "ratio", or the paper's "blend" λ + (1 − λ)·ratio, which is biased for λ > 0.
        weighting: "beta", or "variance" to weight the last eight steps by inverse variance. That
            needs one active ratio feature, `beta=0` and no discount.

    Raises:
        ValueError: If an argument is out of range.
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
        self._adopt_ratio(ratio_features, ratio_alpha, beta, emphasis)
        require_nonnegative(getattr(self._ratio_features, "is_nonnegative", True))
        n = self._ratio_features.n_features
        if ratio_theta0 is not None:
            ratio_theta0 = checks.vector("ratio_theta0", ratio_theta0, n)
            checks.number("Each entry of ratio_theta0", ratio_theta0.min(), 0)
            checks.positive("The largest entry of ratio_theta0", ratio_theta0.max())
        self._settings.update(
            ratio_theta0=ratio_theta0,
            ratio_discount=checks.number("ratio_discount", ratio_discount, 0, 1),
            projection=checks.choice("projection", projection, ("rescale", "simplex")),
            weighting=checks.choice("weighting", weighting, ("beta", "variance")),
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
            checks.fits_in_memory("Variances by state", 24 * LAGS * n, "Use fewer ratio features.")
            self._state["lags"] = new_lags(n)

    @property
    def ratio_features(self) -> Features:
        """The features of the state ratio."""
        return self._ratio_features

    def ratio(self, obs: Observation | Observations) -> Any:
        """The estimated state ratio d_π / d_μ.

        >>> import coptd_gym as cg
        >>> cg.COPTD(cg.OneHot(3)).ratio([0, 2])  # before any step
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
        state, settings, emphasis = self._state, self._settings, np.empty(len(block.rho))
        arrays = (state[name] for name in ("ratio", "past", "stream_last", "ratio_alpha"))
        simplex = flag(settings["projection"] == "simplex")
        ratio = Ratio._make(
            (*arrays, self._beta, settings["ratio_discount"], simplex, self._start_fresh)
        )
        alphas = self._ratio_alphas(inputs["ratio_alpha"])
        _learn_ratio(ratio, state.get("lags"), block, inputs.get("x", block.phi), alphas, emphasis)
        # The paper prints M = λ + (1 − λ) · ratio, which is not consistent for λ > 0.
        return self._learn_emphatically(block, emphasis, inputs["alpha"])  # M = the ratio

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
