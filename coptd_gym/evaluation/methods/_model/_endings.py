"""Whether a step ends its episode, and what it earns if so."""

import numpy as np
import scipy

from coptd_gym._checks import Array
from coptd_gym.evaluation.methods._model._coding import Scale, touched_bounds
from coptd_gym.evaluation.methods._model._network import Heads, Layers, outputs_of
from coptd_gym.evaluation.methods._model._steps import Steps
from coptd_gym.evaluation.methods._model._training import Examples

_ENDS_IN_A_BATCH = 0.03
_LEAST_BEYOND = 5  # ends past a threshold, before it is believed
_UNEXPLAINED = 0.005


class Endings:
    """Many tasks end where one entry crosses a threshold. Unlike a network, that holds anywhere."""

    heads = Heads(1, (2,))
    layers: Layers | None = None

    def __init__(self, steps: Steps) -> None:
        self._steps, ends = steps, steps.terminated
        self._scale, self._bounds = Scale(steps.reward[ends, None]), touched_bounds(steps.reward)
        self._low, self._high = _thresholds(steps)
        rest = np.sum(ends & ~self._is_outside(steps.next_obs))
        self._otherwise = (
            None if _UNEXPLAINED * ends.sum() < rest and not ends.all() else float(ends.all())
        )
        self.needs_network = self._otherwise is None or bool(self._scale.spread.any())
        # Ends are rare, so training sees each many times, and the odds are put right afterwards.
        self._copies = max(1, int(_ENDS_IN_A_BATCH * len(ends) / max(ends.sum(), 1)))

    def examples(self, next_obs: Array) -> Examples:
        """`next_obs` should be as the model gives it, which may lack a telltale exact value."""
        steps, ends = self._steps, self._steps.terminated[:, None]
        reward = self._scale.to_unit(steps.reward[:, None]) * ends
        inputs = steps.outcome_inputs(steps.pairs, steps.obs, next_obs)
        return Examples(inputs, reward, ends.astype(np.int32), ends.astype(np.float32))

    def oversampled(self, rows: Array) -> Array:
        return np.repeat(rows, np.where(self._steps.terminated[rows], self._copies, 1))

    def predict(self, inputs: Array, next_obs: Array) -> tuple[Array, Array, Array]:
        """The chance of an end, and the mean and std of its reward."""
        count = len(inputs)
        chance = np.full(count, self._otherwise or 0.0)
        reward = np.full(count, self._scale.mean[0])
        std = np.zeros(count)
        if self.layers is not None:
            mean, log_std, (logits,) = self.heads.split(outputs_of(self.layers, inputs))
            reward = np.clip(self._scale.from_unit(mean)[:, 0], *self._bounds)
            std = self._scale.spread * np.exp(log_std[:, 0])
            if self._otherwise is None:
                chance = scipy.special.expit(logits[:, 1] - logits[:, 0] - np.log(self._copies))
        return np.where(self._is_outside(next_obs), 1.0, chance), reward, std

    def _is_outside(self, next_obs: Array) -> Array:
        return np.asarray(((next_obs < self._low) | (next_obs > self._high)).any(axis=1))


def _thresholds(steps: Steps) -> tuple[Array, Array]:
    """The fewest bounds on single entries, past which every step ended."""
    both = np.hstack([-steps.next_obs, steps.next_obs])
    limits = np.full(both.shape[1], np.inf)
    if steps.sees_ends and not steps.terminated.all():
        furthest, last = both[~steps.terminated].max(axis=0), both[steps.terminated]
        while len(last) and (counts := (last > furthest).sum(axis=0)).max() >= _LEAST_BEYOND:
            side = int(counts.argmax())
            beyond = last[:, side] > furthest[side]
            limits[side], last = (furthest[side] + last[beyond, side].min()) / 2, last[~beyond]
    low, high = np.split(limits, 2)
    return -low, high
