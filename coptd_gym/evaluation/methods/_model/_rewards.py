"""The reward of a step that does not end its episode."""

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.methods._model._coding import Scale, touched_bounds
from coptd_gym.evaluation.methods._model._network import Heads, Layers, outputs_of
from coptd_gym.evaluation.methods._model._steps import Steps
from coptd_gym.evaluation.methods._model._training import Examples


class Rewards:
    heads = Heads(1)
    layers: Layers | None = None

    def __init__(self, steps: Steps) -> None:
        self._steps, self._scale = steps, Scale(steps.reward[~steps.terminated, None])
        self._bounds = touched_bounds(steps.reward)
        self.needs_network = bool(self._scale.spread.any())

    def examples(self) -> Examples:
        steps = self._steps
        inputs = steps.outcome_inputs(steps.pairs, steps.obs, steps.next_obs)
        return Examples(
            inputs, self._scale.to_unit(steps.reward[:, None]), np.zeros((len(inputs), 0), np.int32)
        )

    def errors(self, rows: Array) -> Array:
        """A column, in units of the reward's spread. A step that ends its episode has none."""
        steps = self._steps
        inputs = steps.outcome_inputs(steps.pairs[rows], steps.obs[rows], steps.next_obs[rows])
        missed = (steps.reward[rows] - self.predict(inputs)[0]) * ~steps.terminated[rows]
        return np.asarray(missed[:, None] / np.where(self.needs_network, self._scale.spread, 1))

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The mean and the std."""
        if self.layers is None:
            return np.full(len(inputs), self._scale.mean[0]), np.zeros(len(inputs))
        mean, log_std, _ = self.heads.split(outputs_of(self.layers, inputs))
        return np.clip(
            self._scale.from_unit(mean)[:, 0], *self._bounds
        ), self._scale.spread * np.exp(log_std[:, 0])
