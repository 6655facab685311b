"""A learned environment: its dynamics, rewards and episode ends, and a copy of the behavior."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import Space, flat_bounds
from coptd_gym._nn.regression import Examples, Heads, Size
from coptd_gym._nn.training import Job, train
from coptd_gym.evaluation.methods.interface import MethodFailed, Options
from coptd_gym.evaluation.methods.model.ensemble import Ensemble, Prediction
from coptd_gym.evaluation.methods.model.exogenous import exogenous_entries
from coptd_gym.evaluation.methods.model.steps import (
    FOLDS,
    Batch,
    Coding,
    StepEncoder,
    Steps,
    touched_bounds,
)
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.policies.actors import Actor
from coptd_gym.policies.choices import draw

DIVERGED = "its networks diverged in training"
# The updates are those of one member on 100,000 steps. Half as many doubled the error on Acrobot.
_SMALL, _LARGE, _SIGNALS = Size(64, 2, 7000), Size(96, 3, 7000), Size(64, 2, 1400)
_FEW_INPUTS = 10  # With more, the dynamics get the large network.
_SHORT_LOG, _NARROW = 8000, 32  # A shorter log gets networks of this width, which overfit less.
_LEAST_UPDATES, _LEAST_WARM_UPDATES = 2400, 120  # Fewer would leave a network far from converged.
_MAX_ROWS = 400_000  # Training has no time to see more.
_OUTGROWN = 6  # Once a live log is this many times as long, training starts afresh.
_OUT_OF_RANGE = 2.0  # An entry has diverged once it leaves its logged range by this many ranges.
_ENDS_IN_A_BATCH = 0.03  # Terminations are repeated in training until they are this common.
_LEAST_BEYOND = 5  # A threshold is believed once this many episodes have ended past it.
_UNEXPLAINED = 0.005  # If thresholds leave under this share of the ends, no classifier is needed.
_BLUR = 3.0  # A simulated state is off by about this many one-step errors, since they add up.
_POOLED_ACTIONS = 20_000  # This many logged actions show the shape of the behavior's noise.


class _Learned(NamedTuple):
    """What a later look at a live log goes on from."""

    encoder: StepEncoder
    parts: dict[str, Ensemble]
    first_steps: int  # This is how long the log was when training began.
    last_serial: int


class Simulator:
    """It learns from a log, and from any trials too. Without a `behavior`, it learns to imitate it.

    Attributes:
        training: The steps that it learned from.
        bounds: Those of each predicted number.
        parts: The ensembles by name. One that would have nothing to predict is left out.
    """

    def __init__(
        self,
        logs: list[Steps],
        behavior: Actor | None,
        options: Options,
        warm_start: dict[Any, Any],
    ) -> None:
        own, rng = logs[0], np.random.default_rng(options.seed)
        data, self._seed = own.data, options.seed
        rows = [np.sort(rng.permutation(each.data.steps)[:_MAX_ROWS]) for each in logs]
        pairs = list(zip(logs, rows, strict=True))
        seen = np.concatenate(
            [
                part
                for each, at in pairs
                for part in (each.obs[at], each.next_obs[at[each.moved[at]]])
            ]
        ).astype(float)
        # A model of the log alone must not go on from one that has seen trials.
        key = "model with trials" if len(logs) > 1 else "model"
        coding = Coding(seen, data.log.observation_space)
        earlier = warm_start.get(key) or warm_start.get("model")
        earlier = earlier if earlier and _can_go_on(earlier, own, coding) else None
        if earlier and earlier.first_steps >= _SHORT_LOG:
            exogenous = earlier.encoder.exogenous  # More steps would hardly change the tests.
        else:
            exogenous = exogenous_entries(own, coding, options.exogenous, behavior)
        if not (earlier and np.array_equal(earlier.encoder.exogenous, exogenous)):
            earlier = _Learned(StepEncoder(own, coding, exogenous), {}, data.steps, -1)
        self.encoder = encoder = earlier.encoder
        batches = [encoder.batch(each, at) for each, at in pairs]
        self.training = steps = Batch(*map(np.concatenate, zip(*batches, strict=True)))
        self.pairs = encoder.paired(steps.states, steps.action)
        self.bounds = _bounds(seen, data.log.observation_space)[:, encoder.numbers]
        margin = _OUT_OF_RANGE * np.ptp(seen, axis=0)
        self.fence = seen.min(axis=0) - margin, seen.max(axis=0) + margin
        self.signal_bounds = touched_bounds(steps.signals)
        self._low, self._high = _thresholds(steps, own.sees_ends)
        self.parts: dict[str, Ensemble] = {}
        self._earlier, self._news = earlier.parts, float(np.mean(data.serial > earlier.last_serial))
        share = len(rows[0]) / 100_000
        self._effort, self._is_short = options.effort, data.steps < _SHORT_LOG
        self._data_share = share ** (0.4 if share > 1 else 0.75)
        size = _SMALL if self.pairs.shape[1] <= _FEW_INPUTS else _LARGE
        jobs = self._dynamics_jobs(size) | self._signal_jobs()
        if behavior is None:
            jobs |= self._clone_jobs(
                batches[0], data, size._replace(depth=2, updates=size.updates // 2)
            )
        self._train("learning the dynamics", jobs)
        self._train("learning where episodes end", self._end_jobs())
        warm_start[key] = earlier._replace(parts=self.parts, last_serial=int(data.serial.max()))

    def dynamics_examples(self, steps: Batch, pairs: Array) -> Examples:
        encoder = self.encoder
        found = [
            np.searchsorted(each, steps.next_obs[:, k]) for k, each in encoder.categories.items()
        ]
        categories = np.array(found, np.int32).reshape(len(found), len(pairs)).T
        return Examples(
            encoder.dynamics_inputs(pairs, steps.obs, steps.next_obs),
            (steps.next_obs - steps.obs)[:, encoder.numbers],
            np.minimum(
                categories,
                np.array([len(each) - 1 for each in encoder.categories.values()], np.int32),
            ),
        )

    @functools.cached_property
    def noise_share(self) -> Array:
        """For each predicted number, the share of its residual that model error cannot explain.

        The members' variance times their number estimates that error, as in a jackknife.
        """
        rows = np.flatnonzero(self.training.moved)
        rows = rows[:: 1 + len(rows) // 10_000]
        some = self.dynamics_examples(self.training.at(rows), self.pairs[rows])
        *members, (mean, std, _) = self.parts["dynamics"].predict_all(some.inputs)
        variance = np.var([each.mean for each in members], axis=0)
        explained = 2 * FOLDS * np.mean(variance / std**2, axis=0)
        return np.sqrt(
            np.clip(
                1 - explained / (np.mean(((some.numbers - mean) / std) ** 2, axis=0) + 1e-9), 0, 1
            )
        )

    def signals(self, inputs: Array, member: Array | int) -> Prediction:
        """The reward and the outcomes of a step that does not terminate."""
        if "signals" in self.parts:
            return self.parts["signals"].predict(inputs, member)
        shape = len(inputs), self.training.signals.shape[1]
        return Prediction(np.broadcast_to(self._usual_signals, shape), np.full(shape, 1e-12), [])

    def ends(
        self, inputs: Array, next_obs: Array, member: Array | int
    ) -> tuple[Array, Array, Array]:
        """The chance of a termination, and the mean and std of its reward and outcomes."""
        shape = len(inputs), self.training.signals.shape[1]
        chance = np.full(len(inputs), self._otherwise or 0.0)
        mean, std = np.broadcast_to(self._last_signals, shape), np.zeros(shape)
        if "ends" in self.parts:
            mean, std, (logits,) = self.parts["ends"].predict(inputs, member)
            if self._otherwise is None:
                chance = scipy.special.expit(logits[:, 1] - logits[:, 0] - np.log(self._copies))
        return (
            np.where(self._is_outside(next_obs), 1.0, chance),
            np.clip(mean, *self.signal_bounds),
            std,
        )

    def cloned_actions(self, states: Array, rng: np.random.Generator, groups: Array) -> Array:
        """Rows of one group share their random numbers."""
        mean, std, logits = self.parts["clone"].predict(states, 0)
        uniforms = rng.random(groups.max() + 1)[groups]
        if logits:
            return draw(scipy.special.softmax(logits[0], axis=1), uniforms)
        if self._action_noise is None:
            z = rng.standard_normal((groups.max() + 1, mean.shape[1]))[groups]
        else:
            z = self._action_noise[(uniforms * len(self._action_noise)).astype(int)]
        return np.clip(mean + std * z, *self._action_bounds)

    @functools.cached_property
    def _action_noise(self) -> Array | None:
        """The logged actions' own noise, which need not be normal, unless bounds have cut it."""
        if np.isfinite(self._action_bounds).any():
            return None
        mean, std, _ = self.parts["clone"].predict(self._cloned.states, 0)
        return np.asarray((self._cloned.action - mean) / std)

    def _is_outside(self, next_obs: Array) -> Array:
        return np.asarray(((next_obs < self._low) | (next_obs > self._high)).any(axis=1))

    def _dynamics_jobs(self, size: Size) -> dict[str, list[Job]]:
        rows = np.flatnonzero(self.training.moved)
        heads = Heads(len(self.encoder.numbers), tuple(map(len, self.encoder.categories.values())))
        if not (len(rows) and heads.size):  # These are single decisions, or nothing can change.
            return {}
        steps = self.training.at(rows)
        return self._jobs(
            "dynamics", heads, self.dynamics_examples(steps, self.pairs[rows]), steps.fold, size
        )

    def _signal_jobs(self) -> dict[str, list[Job]]:
        rows = np.flatnonzero(~self.training.terminated)
        steps = self.training.at(rows)
        self._usual_signals = steps.signals[0] if len(rows) else 0.0
        if not (len(rows) and np.ptp(steps.signals, axis=0).any()):
            return {}
        inputs = self.encoder.reward_inputs(self.pairs[rows], steps.obs, steps.next_obs)
        examples = Examples(inputs, steps.signals, np.zeros((len(rows), 0), np.int32))
        return self._jobs("signals", Heads(steps.signals.shape[1]), examples, steps.fold, _SIGNALS)

    def _end_jobs(self) -> dict[str, list[Job]]:
        """Many tasks end where an entry crosses a threshold. That holds beyond the data too."""
        steps, ends = self.training, self.training.terminated
        rest = np.sum(ends & ~self._is_outside(steps.next_obs))
        is_classified = _UNEXPLAINED * ends.sum() < rest and not ends.all()
        self._otherwise = None if is_classified else float(ends.all())
        self._last_signals = steps.signals[ends][0] if ends.any() else 0.0
        # Ends are rare, so training sees each many times, and the odds are put right afterwards.
        self._copies = max(1, int(_ENDS_IN_A_BATCH * len(ends) / max(ends.sum(), 1)))
        if not (is_classified or (ends.any() and np.ptp(steps.signals[ends], axis=0).any())):
            return {}
        inputs = self._as_simulated()
        known = np.repeat(ends[:, None], steps.signals.shape[1], axis=1).astype(np.float32)
        examples = Examples(inputs, steps.signals, ends[:, None].astype(np.int32), known)
        heads, copies = Heads(steps.signals.shape[1], (2,)), np.where(ends, self._copies, 1)
        return self._jobs("ends", heads, examples, steps.fold, _SIGNALS, copies)

    def _as_simulated(self) -> Array:
        """The inputs for ends, blurred by the model's own error.

        Real steps may show an end by a telltale exact value, such as a speed of zero, which a
        simulation would never give.
        """
        steps, encoder, pairs = self.training, self.encoder, self.pairs.copy()
        obs, after, numbers = steps.obs.copy(), steps.next_obs.copy(), encoder.numbers
        if "dynamics" in self.parts:
            examples, noise_share = self.dynamics_examples(steps, pairs), self.noise_share
            change, std, _ = self.parts["dynamics"].predict(examples.inputs)
            change += noise_share * (examples.numbers - change)
            blur = _BLUR * (1 - noise_share) * std * np.random.default_rng(0).normal(size=std.shape)
            obs[:, numbers] += blur
            after[:, numbers] = np.clip(obs[:, numbers] + change, *self.bounds)
            now = encoder.coding.inputs(obs)
            pairs[:, : now.shape[1]] = now
        return encoder.reward_inputs(pairs, obs, after)

    def _clone_jobs(self, steps: Batch, data: PreparedLog, size: Size) -> dict[str, list[Job]]:
        nothing = np.zeros((len(steps.action), 0), np.int32)
        self._cloned = steps.at(np.arange(min(len(steps.action), _POOLED_ACTIONS)))
        if data.actions is not None:
            heads = Heads(0, (data.actions.n,))
            examples = Examples(steps.states, nothing * 1.0, steps.action[:, None].astype(np.int32))
        else:
            self._action_bounds = low, high = touched_bounds(steps.action)
            clipped = (steps.action == high).astype(np.float32) - (steps.action == low)
            heads = Heads(steps.action.shape[1])
            examples = Examples(
                steps.states, steps.action, nothing, None, clipped if clipped.any() else None
            )
        return self._jobs("clone", heads, examples, steps.fold, size, members=1)

    def _jobs(
        self,
        name: str,
        heads: Heads,
        examples: Examples,
        fold: Array,
        size: Size,
        copies: Array | int = 1,
        members: int = FOLDS,
    ) -> dict[str, list[Job]]:
        size = size._replace(width=_NARROW, depth=2) if self._is_short else size
        least = _LEAST_UPDATES if self._is_short else _LEAST_UPDATES / 2
        updates = max(size.updates * self._data_share, least) * self._effort
        earlier = self._earlier.get(name)
        if earlier and earlier.suits(heads, size.width, examples, fold):
            updates = max(_LEAST_WARM_UPDATES, updates * self._news**0.6)
        else:
            earlier, updates = None, max(updates, _LEAST_UPDATES / 4)
        part = self.parts[name] = Ensemble(heads, examples, fold, members, earlier)
        seed = self._seed, len(self.parts)
        return {name: part.jobs(size._replace(updates=int(updates)), seed, copies)}

    def _train(self, label: str, jobs: dict[str, list[Job]]) -> None:
        networks = train(label, [job for each in jobs.values() for job in each])
        if any(each is None for each in networks):
            raise MethodFailed(DIVERGED)
        for name, own in jobs.items():
            self.parts[name].adopt([networks.pop(0) for _ in own])


def _can_go_on(earlier: _Learned, steps: Steps, coding: Coding) -> bool:
    encoder, data = earlier.encoder, steps.data
    return (
        data.steps < _OUTGROWN * earlier.first_steps
        and encoder.coding.is_like(coding)
        and (encoder.history, encoder.sees_ends) == (data.history, steps.sees_ends)
    )


def _bounds(seen: Array, space: Space | None) -> Array:
    """Of each entry: where the log piles up, or where its space says and the log agrees."""
    low, high = touched_bounds(seen)
    if space is not None:
        least, most, _ = flat_bounds(space)
        own = slice(len(least))
        low[own] = np.where(least <= seen.min(axis=0)[own], np.maximum(low[own], least), low[own])
        high[own] = np.where(most >= seen.max(axis=0)[own], np.minimum(high[own], most), high[own])
    return np.stack([low, high])


def _thresholds(steps: Batch, sees_ends: bool) -> tuple[Array, Array]:
    """The fewest bounds on single entries, past which every step ended."""
    both = np.hstack([-steps.next_obs, steps.next_obs])
    limits = np.full(both.shape[1], np.inf)
    if sees_ends and not steps.terminated.all():
        furthest, last = both[~steps.terminated].max(axis=0), both[steps.terminated]
        while len(last) and (counts := (last > furthest).sum(axis=0)).max() >= _LEAST_BEYOND:
            side = int(counts.argmax())
            beyond = last[:, side] > furthest[side]
            limits[side], last = (furthest[side] + last[beyond, side].min()) / 2, last[~beyond]
    low, high = np.split(limits, 2)
    return -low, high
