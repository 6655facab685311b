"""TD(λ) with a state ratio that the caller gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym import _checks, _observations
from coptd_gym._checks import Array
from coptd_gym._observations import Observation, Observations
from coptd_gym.agents._intake import Block, Feed, Inputs, StepSize
from coptd_gym.agents.rules._emphasis import EmphasisAgent
from coptd_gym.features import Features, FeatureTable, FunctionFeatures, SparseRows, times


class KnownRatioTD(EmphasisAgent):
    """TD(λ) with M = d_π / d_μ given by the caller (Hallak and Mannor, 2017, Lemma 1).

    >>> from coptd_gym import Constant
    >>> KnownRatioTD(Constant(), ratio=[0.5, 1.5]).ratio(1)
    1.5

    Args:
        features: of the value.
        gamma: the discount.
        alpha: the step size: a number, a `Decay`, a function of the step count, or None for the
            default.
        lam: the trace's decay λ.
        theta0: the first weights; zeros by default.
        ratio: an entry for each state, or a function of the observation.

    Raises:
        ValueError: if an argument is out of range.
    """

    def __init__(
        self,
        features: Features,
        *,
        ratio: ArrayLike | Callable[[Any], float],
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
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

    def ratio(self, obs: Observation | Observations) -> Any:
        """The given state ratio.

        >>> import coptd_gym as cg
        >>> cg.KnownRatioTD(cg.OneHot(2), ratio=[0.5, 1.5]).ratio(1)
        1.5

        Args:
            obs: one observation, or a batch.

        Returns:
            A float, or an array with an entry for each observation.
        """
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
