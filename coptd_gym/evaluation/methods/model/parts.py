"""The parts of the learned model: dynamics, rewards, episode ends, and a copy of the behavior."""

import functools

import numpy as np
import scipy

from coptd_gym._core.checks import Array
from coptd_gym._nn.networks import GatedNetwork
from coptd_gym._nn.regression import Examples, Heads, drawn
from coptd_gym.evaluation.methods.model.steps import Scale, Steps, touched_bounds
from coptd_gym.logs.prepared import PreparedLog

_POOLS = 16
_POOLED_ROWS = 100_000
# An ensemble's real error is several times its members' variance.
_ERROR_PER_DISAGREEMENT = 8.0
_ENDS_IN_A_BATCH = 0.03
_LEAST_BEYOND = 5  # ends past a threshold, before it is believed
_UNEXPLAINED = 0.005
_POOLED_ACTIONS = 20_000


def dynamics_examples(steps: Steps) -> tuple[Examples, Heads]:
    change = steps.change_scale.to_unit(steps.change(steps.obs, steps.next_obs))
    heads = Heads(change.shape[1], steps.coding.sizes)
    return Examples(steps.pairs, change, steps.coding.categories(steps.next_obs)), heads


class Dynamics:
    """A residual is part real noise and part the model's own error, which must not be replayed.

    Attributes:
        surely_noise: For each number, the share of the residual that no error can explain.
        one_step_error: The mean size of the rest, in units of the change's spread.
        errors: Some rows of the steps, and their residuals in units of the change's spread.
    """

    def __init__(self, steps: Steps, members: list[GatedNetwork]) -> None:
        self._steps, self.members = steps, members
        examples, self._heads = dynamics_examples(steps)
        rows = np.flatnonzero(steps.moved)
        rows = rows[:: 1 + len(rows) // (_POOLED_ROWS + 1)]
        mean, std, _, disagreement = self.predict(steps.pairs[rows])
        residuals = examples.numbers[rows] - mean
        self.errors = rows, residuals
        z = residuals / std
        explained = _ERROR_PER_DISAGREEMENT * np.mean(disagreement / std**2, axis=0)
        self.surely_noise = np.sqrt(np.clip(1 - explained / (np.mean(z**2, axis=0) + 1e-9), 0, 1))
        self.one_step_error = float(
            np.sum(np.abs(residuals).mean(axis=0) * (1 - self.surely_noise))
        ) / max(z.shape[1], 1)
        # Residuals of a like size have a like shape: skewed, heavy-tailed or correlated.
        sizes = np.log(std).sum(axis=1)
        self._pool, self._sizes = z[np.argsort(sizes)], np.sort(sizes)

    def predict(self, pairs: Array) -> tuple[Array, Array, list[Array], Array]:
        """The mean change, its std, the categories' logits, and the members' variance."""
        outputs = np.stack([each.outputs(pairs) for each in self.members])
        mean, log_std, logits = self._heads.split(outputs.mean(axis=0))
        return mean, np.exp(log_std), logits, outputs[:, :, : self._heads.numbers].var(axis=0)

    def explained_next_obs(self) -> Array:
        """Each logged next observation, less the part of its residual that may be no noise."""
        steps, numbers = self._steps, self._steps.coding.numbers
        predicted = steps.obs[:, numbers] + steps.change_scale.from_unit(
            self.predict(steps.pairs)[0]
        )
        after = steps.next_obs.copy()
        after[:, numbers] = np.clip(
            predicted + self.surely_noise * (after[:, numbers] - predicted), *steps.bounds
        )
        return after

    def sample(self, obs: Array, pairs: Array, noise: float, rng: np.random.Generator) -> Array:
        """`noise` is the share of the doubtful part of the residuals that is taken to be real."""
        steps, coding, (mean, std, logits, _) = self._steps, self._steps.coding, self.predict(pairs)
        count, reach = len(self._pool), len(self._pool) / _POOLS
        rank = np.searchsorted(self._sizes, np.log(std).sum(axis=1))
        rank = np.minimum(rank // reach, _POOLS - 1) + rng.random(len(obs))
        z = self._pool[np.minimum((rank * reach).astype(int), count - 1)]
        change = mean + std * z * (self.surely_noise + noise * (1 - self.surely_noise))
        numbers = obs[:, coding.numbers] + steps.change_scale.from_unit(change)
        after = obs.copy()
        after[:, coding.numbers] = np.clip(
            np.where(coding.is_whole, numbers.round(), numbers), *steps.bounds
        )
        for (entry, values), each in zip(coding.values.items(), logits, strict=True):
            after[:, entry] = values[drawn(each, rng)]
        return after


class Rewards:
    heads = Heads(1)
    network: GatedNetwork | None = None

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
        if self.network is None:
            return np.full(len(inputs), self._scale.mean[0]), np.zeros(len(inputs))
        mean, log_std, _ = self.heads.split(self.network.outputs(inputs))
        return np.clip(
            self._scale.from_unit(mean)[:, 0], *self._bounds
        ), self._scale.spread * np.exp(log_std[:, 0])


class Endings:
    """Many tasks end where one entry crosses a threshold. Unlike a network, that holds anywhere."""

    heads = Heads(1, (2,))
    network: GatedNetwork | None = None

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
        if self.network is not None:
            mean, log_std, (logits,) = self.heads.split(self.network.outputs(inputs))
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


class Clone:
    network: GatedNetwork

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
        some = self.examples.at(self._steps.training[:_POOLED_ACTIONS])
        mean, log_std, _ = self.heads.split(self.network.outputs(some.inputs))
        return np.asarray((some.numbers - mean) * np.exp(-log_std))

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        mean, log_std, logits = self.heads.split(self.network.outputs(states))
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
