"""What COP-TD and Log-COP-TD share: an emphasis that is a learned ratio."""

from typing import Any

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._observations import Observation, Observations
from coptd_gym.agents._intake import Block, Feed, Inputs, StepSize
from coptd_gym.agents._sparse import new_past
from coptd_gym.agents.rules._emphasis import EmphasisAgent
from coptd_gym.agents.rules._step_sizes import new_ratio_alpha
from coptd_gym.features import Features, SparseRows, is_builtin


class RatioAgent(EmphasisAgent):
    def _set_up_ratio(
        self, features: Features | None, alpha: StepSize, beta: float, emphasis: str
    ) -> None:
        if features is None:
            features = self._features._for_ratios() if self._needs_nonnegative else self._features
        self._ratio_features = self._adopt("ratio_features", features)
        self._adopt_step_size("ratio_alpha", alpha)
        self._beta = self._settings["beta"] = _checks.number("beta", beta, 0, 1, open_high=True)
        self._settings["emphasis"] = _checks.choice("emphasis", emphasis, ("ratio", "blend"))
        self._state["past"] = new_past(self._ratio_features, self._beta > 0)
        self._state["ratio_alpha"] = new_ratio_alpha(features.n_features)

    @property
    def ratio_features(self) -> Features:
        return self._ratio_features

    def ratio(self, obs: Observation | Observations) -> Any:
        """The estimated state ratio d_π / d_μ.

        >>> import coptd_gym as cg
        >>> cg.COPTD(cg.OneHot(3)).ratio([0, 2])  # before any step
        array([1., 1.])

        Args:
            obs: one observation, or a batch.

        Returns:
            A float, or an array with an entry for each observation.

        Raises:
            DivergenceError: if the weights blew up.
        """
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
