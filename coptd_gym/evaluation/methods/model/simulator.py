"""A learned environment, and episodes played in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._nn.regression import Examples, Heads, Size, regression_job
from coptd_gym._nn.training import Job, same_shapes, train
from coptd_gym.evaluation.methods.interface import MethodFailed, Options
from coptd_gym.evaluation.methods.model.parts import (
    Clone,
    Dynamics,
    Endings,
    Rewards,
    dynamics_examples,
)
from coptd_gym.evaluation.methods.model.steps import Scales, Steps
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.policies.contexts import Contexts, contexts_from

DIVERGED = "its networks diverged in training"
_FEW_INPUTS = 10
_SMALL, _LARGE, _OUTCOMES = Size(64, 2, 5600), Size(96, 3, 7000), Size(64, 2, 2400)
_LEAST_STEPS = 400
_OUTGROWN = 6  # Once a live log is this many times as long, training starts afresh.
_TOUCHING = 1e-4  # of an entry's logged range
_OUT_OF_RANGE = 2.0  # times an entry's logged range, beyond that range

# From observations, their states, their contexts and a generator to actions.
Act = Callable[[Array, Array, Contexts, np.random.Generator], Array]


class Rollout(NamedTuple):
    """Simulated steps in order of time. The first four have an entry for each episode."""

    starts: Array  # steps of the log
    unfinished: Array  # still going at the horizon
    out_of_range: Array  # left every range that the log knows
    clipped: Array  # met a bound that no logged step met
    horizon: int
    episode: Array
    time: Array
    reward: Array  # its mean
    reward_noise: Array
    pairs: Array  # the coded state and action


class Step(NamedTuple):
    """A draw of the next observation, and what follows from it."""

    next_obs: Array
    is_out_of_range: Array
    end_chance: Array
    reward: tuple[Array, Array]  # its mean if the episode goes on, and if it ends
    reward_std: tuple[Array, Array]


class Learned(NamedTuple):
    """What a later look at a live log goes on from."""

    scales: Scales
    networks: dict[int, Any]
    first_steps: int  # How long the log was when training began.
    last_serial: int


class Simulator:
    def __init__(
        self, data: PreparedLog, clones_behavior: bool, options: Options, warm_start: dict[Any, Any]
    ) -> None:
        seed = options.seed
        earlier: Learned | None = warm_start.get("model")
        if earlier and data.steps >= _OUTGROWN * earlier.first_steps:
            earlier = None
        self.steps = steps = Steps(data, seed, earlier.scales if earlier else None)
        if not (earlier and earlier.scales.coding is steps.coding):
            earlier = Learned(steps.scales, {}, data.steps, -1)
        self._earlier, self._news = (
            earlier.networks,
            float(np.mean(data.serial > earlier.last_serial)),
        )
        self._networks: dict[int, Any] = {}
        self.size, self._seed = _SMALL if steps.pairs.shape[1] <= _FEW_INPUTS else _LARGE, seed
        self.members = 2 if self.size is _SMALL else 4
        rows = len(steps.chosen) / 100_000
        self.effort = options.effort * rows ** (0.4 if rows > 1 else 0.75)
        self.rewards, self.endings = Rewards(steps), Endings(steps)
        self.clone = Clone(data, steps) if clones_behavior else None
        self.dynamics = self._learn_dynamics()
        self._learn_the_rest()
        warm_start["model"] = earlier._replace(
            networks=self._networks, last_serial=int(data.serial.max())
        )
        low = np.minimum(steps.next_obs.min(axis=0), steps.obs.min(axis=0))
        high = np.maximum(steps.next_obs.max(axis=0), steps.obs.max(axis=0))
        seen = np.column_stack([low, high])[steps.coding.numbers]
        bounds = np.column_stack(steps.bounds)
        is_met = np.abs(bounds - seen) <= _TOUCHING * np.ptp(seen, axis=1, keepdims=True)
        self._unmet = np.where(is_met, np.nan, bounds)
        self._fence = low - _OUT_OF_RANGE * (high - low), high + _OUT_OF_RANGE * (high - low)

    def job(self, examples: Examples, heads: Heads, rows: list[Array], size: Size, key: int) -> Job:
        """`rows` are those for training and those held out."""
        job = regression_job(examples, heads, rows, size, (self._seed, key))
        updates = size.updates * self.effort
        if same_shapes(earlier := self._earlier.get(key), job.network):
            job, updates = job._replace(network=earlier), updates * self._news**0.6
        return job._replace(updates=max(_LEAST_STEPS, int(updates)))

    def prediction_errors(self) -> tuple[Array, Array] | None:
        """Some steps of the log, and the errors in their change of state and their reward."""
        if self.dynamics is None:
            return None
        rows, errors = self.dynamics.errors
        return self.steps.chosen[rows], np.hstack([errors, self.rewards.errors(rows)])

    def _rows(self, wanted: Array) -> list[Array]:
        return [each[wanted[each]] for each in (self.steps.training, self.steps.held_out)]

    def _learn_dynamics(self) -> Dynamics | None:
        (examples, heads), rows = dynamics_examples(self.steps), self._rows(self.steps.moved)
        if not (len(rows[0]) and heads.size):  # single decisions, or one state
            return None
        jobs = [self.job(examples, heads, rows, self.size, k) for k in range(self.members)]
        self._networks.update(enumerate(train("learning the dynamics", jobs)))
        members = [each for each in self._networks.values() if each]
        if len(members) < 2:
            raise MethodFailed(DIVERGED)
        return Dynamics(self.steps, members)

    def _learn_the_rest(self) -> None:
        steps, jobs = self.steps, dict[Any, Job]()
        rows, keys = (
            [steps.training, steps.held_out],
            {self.clone: 10, self.rewards: 11, self.endings: 12},
        )
        if self.clone:
            size = self.size._replace(depth=2, updates=self.size.updates // 2)
            jobs[self.clone] = self.job(
                self.clone.examples, self.clone.heads, rows, size, keys[self.clone]
            )
        if self.rewards.needs_network:
            going_on = self._rows(~steps.terminated)
            jobs[self.rewards] = self.job(
                self.rewards.examples(), self.rewards.heads, going_on, _OUTCOMES, keys[self.rewards]
            )
        if self.endings.needs_network:
            examples = self.endings.examples(
                self.dynamics.explained_next_obs() if self.dynamics else steps.obs
            )
            rows = [self.endings.oversampled(each) for each in rows]
            jobs[self.endings] = self.job(
                examples, self.endings.heads, rows, _OUTCOMES, keys[self.endings]
            )
        for part, network in zip(
            jobs, train("learning rewards and ends", list(jobs.values())), strict=True
        ):
            if network is None:
                raise MethodFailed(DIVERGED)
            part.network = self._networks[keys[part]] = network

    @np.errstate(all="ignore")  # what overflows is fenced in, and reported as out_of_range
    def step(self, obs: Array, pairs: Array, noise: float, rng: np.random.Generator) -> Step:
        free = self.dynamics.sample(obs, pairs, noise, rng) if self.dynamics else obs
        after = np.clip(np.where(np.isfinite(free), free, obs), *self._fence)
        is_read = self.rewards.needs_network or self.endings.needs_network
        inputs = self.steps.outcome_inputs(pairs, obs, after) if is_read else pairs
        reward, std = self.rewards.predict(inputs)
        chance, last_reward, last_std = self.endings.predict(inputs, after)
        return Step(
            after, (after != free).any(axis=1), chance, (reward, last_reward), (std, last_std)
        )

    def play(
        self,
        act: Act,
        has_memory: bool,
        starts: Array,
        horizon: int,
        noise: float,
        rng: np.random.Generator,
    ) -> Rollout:
        """One episode from each of the log's steps `starts`, all in one batch."""
        steps, alive = self.steps, np.arange(len(starts))
        obs, states = steps.logged_obs[starts].astype(float), steps.states_at(starts)
        (out_of_range, clipped), rows = np.zeros((2, len(starts)), bool), []
        contexts = contexts_from(None, len(starts)) if has_memory else None
        for t in range(horizon):
            actions = act(obs, states, contexts, rng)
            pairs = steps.paired(states, actions)
            after, is_out_of_range, chance, *rewards = self.step(obs, pairs, noise, rng)
            out_of_range[alive] |= is_out_of_range
            clipped[alive] |= (after[:, steps.coding.numbers, None] == self._unmet).any(axis=(1, 2))
            ends = rng.random(len(alive)) < chance
            reward, std = (np.where(ends, each[1], each[0]) for each in rewards)
            rows.append((alive, np.full(len(alive), t), reward, std, pairs))
            obs = after[~ends]
            states = steps.next_states(states, actions, after)[~ends]
            alive = alive[~ends]
            contexts = contexts and [contexts[i].following({}) for i in np.flatnonzero(~ends)]
            if not len(alive):
                break
        episode, time, reward, std, pairs = map(np.concatenate, zip(*rows, strict=True))
        unfinished = np.isin(np.arange(len(starts)), alive)
        noises = std * rng.standard_normal(len(std))
        return Rollout(
            starts, unfinished, out_of_range, clipped, horizon, episode, time, reward, noises, pairs
        )
