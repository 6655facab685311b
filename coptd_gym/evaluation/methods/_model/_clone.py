"""A stand-in for a behavior that was not given, learned from its logged actions."""

import functools

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.data import PreparedLog
from coptd_gym.evaluation.methods._model._coding import touched_bounds
from coptd_gym.evaluation.methods._model._network import Heads, Layers, drawn, outputs_of
from coptd_gym.evaluation.methods._model._steps import Steps
from coptd_gym.evaluation.methods._model._training import Examples

_POOLED_ROWS = 20_000


class Clone:
    layers: Layers

    def __init__(self, data: PreparedLog, steps: Steps) -> None:
        self._steps = steps
        action = steps.action
        nothing = np.zeros((len(steps.action), 0), np.int32)
        if data.actions is not None:
            self.heads = Heads(0, (data.actions.n,))
            self.examples = Examples(
                steps.states, nothing.astype(np.float32), action[:, None].astype(np.int32)
            )
            return
        self._bounds = low, high = touched_bounds(action)
        clipped = (action == high).astype(np.float32) - (action == low)
        self.heads = Heads(action.shape[1])
        numbers = steps.action_scale.to_unit(action)
        self.examples = Examples(
            steps.states, numbers, nothing, None, clipped if clipped.any() else None
        )

    @functools.cached_property
    def _pool(self) -> Array | None:
        """The logged actions' own noise, which need not be normal, unless bounds have cut it."""
        if self.examples.clipped is not None:
            return None
        some = self.examples.at(self._steps.training[:_POOLED_ROWS])
        mean, log_std, _ = self.heads.split(outputs_of(self.layers, some.inputs))
        return np.asarray((some.numbers - mean) * np.exp(-log_std))

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        mean, log_std, logits = self.heads.split(outputs_of(self.layers, states))
        if logits:
            return drawn(logits[0], rng)
        z = (
            rng.standard_normal(mean.shape)
            if self._pool is None
            else rng.choice(self._pool, len(mean))
        )
        return np.clip(
            self._steps.action_scale.from_unit(mean + np.exp(log_std) * z), *self._bounds
        )
