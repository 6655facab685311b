"""Training one network on each half of a log's episodes. Importing this imports JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.forks import check_not_forked
from coptd_gym._core.observations import Space, restore_all
from coptd_gym._nn.encoders import Encoder, EncoderInputs
from coptd_gym._nn.inputs import Described, Scaling, describe
from coptd_gym._nn.training import BURST, Job, own_settings, train
from coptd_gym.evaluation.methods.interface import MethodFailed
from coptd_gym.evaluation.methods.neural.horizons import Horizons
from coptd_gym.evaluation.methods.neural.rule import Network, Outputs, SequenceBatch, loss
from coptd_gym.features.tiles import scrambled
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import TargetActions

# The batch, the width and the rate are the cheapest that lost no accuracy in scripts/calibrate.py.
_SEQUENCES, _LENGTH, _WIDTH, _RATE = 16, 16, 64, 4e-3
_UPDATES, _LEAST_UPDATES = 2400, 160  # The first is for 100,000 steps.
_LEAST_FROM_SCRATCH = 420  # With fewer updates, values have not reached the start states.
_ROWS_AT_ONCE = 1024
_MOST_ACTIONS = 64  # With more, a value or an input for each would cost more than it gains.
_OUTGROWN = 6  # Once a log is this many times as long, training starts afresh.


class Fitted(NamedTuple):
    """Trained networks with all that is needed to read them, and to go on training them."""

    networks: list[Network]
    scaling: Scaling
    units: Array  # The typical size of each head's values.
    shapes: tuple[Any, ...]
    first_steps: int  # How long the log was when training began.
    serial: Array  # The steps that were trained on, and their ρ.
    rho: Array


def inputs_of(described: Described, probs: Array | None) -> Described:
    """What the targets would do tells much about a state, such as whether a goal is in reach."""
    is_few = probs is not None and probs[0].size <= _MOST_ACTIONS
    return described.with_earlier(
        [], [probs.reshape(len(probs), -1)] if probs is not None and is_few else []
    )


class Learner:
    """It scores each episode with the network that was not trained on it."""

    def __init__(
        self,
        data: PreparedLog,
        targets: list[TargetActions],
        gamma: float,
        encoder: Callable[[Any], Any] | None,
    ) -> None:
        self._data, self._gamma = data, gamma
        self._target_rho = np.column_stack([np.asarray(each.rho) for each in targets])
        is_few = data.actions is not None and data.actions.n <= _MOST_ACTIONS
        listed: Any = [each.probs if is_few else None for each in targets]
        # Without the targets' probabilities, only state values are learned.
        self.by_action = by_action = all(each is not None for each in listed)
        probs = np.stack(listed, axis=1, dtype=np.float32) if by_action else None
        self.horizons = Horizons(data, gamma)
        self._described = inputs_of(_described(data, encoder), probs)
        count, policies = len(data.points), len(targets)

        def by_point(values: Array, dtype: Any = np.float32) -> Array:
            return np.concatenate(
                [values, np.zeros((count - data.steps, *values.shape[1:]))],
                dtype=dtype,
                casting="unsafe",
            )

        self._probs = np.ones((count, policies, 1), np.float32) if probs is None else probs
        self._action = by_point(
            np.asarray(data.action) if by_action else np.zeros(data.steps), np.int32
        )
        self._rho = by_point(np.column_stack([self._target_rho, np.ones(data.steps)]))
        self._weight = (
            by_point(np.ones((data.steps, policies + 1)))
            if by_action
            else np.minimum(self._rho, 20)
        )
        self._reward = by_point(self.horizons.rewards)
        self._continues = by_point(~data.log.terminated)
        self._is_reset = np.isin(np.arange(count), data.resets)
        self._follows = by_point(~data.start, bool)
        self._halves = _halves(data)

    def fit(self, seed: int, effort: float, earlier: Fitted | None) -> Fitted:
        data, described = self._data, self._described
        images = tuple((each.frames.shape[1:], each.rows.shape[1]) for each in described.images)
        shapes = (
            described.numbers.shape[1],
            described.n_codes,
            images,
            self._probs.shape[1:],
            self.horizons.flow.shape,
            data.time_limit,
        )
        full = _UPDATES * min(data.steps / 100_000, 4) ** 0.5
        updates = effort * full
        if (
            earlier is not None
            and earlier.shapes == shapes
            and data.steps < _OUTGROWN * earlier.first_steps
        ):
            if not (news := self._news(earlier)):
                return earlier
            fitted, updates = earlier, updates * min(1.0, news**0.5)
        else:
            updates = max(updates, min(full, _LEAST_FROM_SCRATCH))
            scaling = Scaling(described)
            networks = [
                self._new_network(scaling, np.random.default_rng((seed, half))) for half in (0, 1)
            ]
            fitted = Fitted(
                networks, scaling, self._units(), shapes, data.steps, data.serial, self._target_rho
            )
        jobs = [
            Job(
                network,
                loss,
                functools.partial(self._batches, fitted, self._halves[half]),
                max(_LEAST_UPDATES, int(updates)),
                _RATE,
                np.random.default_rng((seed, half, int(data.serial.max()))),
            )
            for half, network in enumerate(fitted.networks)
        ]
        networks = train("learning values and ratios", jobs)
        if any(each is None for each in networks):
            raise MethodFailed("its networks diverged in training")
        return fitted._replace(networks=networks, serial=data.serial, rho=self._target_rho)

    def held_out(self, fitted: Fitted) -> Outputs:
        """The outputs at every point, on the scale of the rewards."""
        points = self._halves[::-1]
        found = [
            outputs_at(fitted, half, self._described, self._probs, self._action, each)
            for half, each in enumerate(points)
        ]
        order = np.unique(np.concatenate(points), return_index=True)[1]
        return Outputs(*(np.concatenate(each)[order] for each in zip(*found, strict=True)))

    def _news(self, earlier: Fitted) -> float:
        """The share of the log that is new, plus how much the targets have changed on the rest."""
        _, now, before = np.intersect1d(self._data.serial, earlier.serial, return_indices=True)
        change = np.abs(self._target_rho[now] - earlier.rho[before]).sum() / self._target_rho.size
        return float(1 - len(now) / self._data.steps + 2 * change)

    def _new_network(self, scaling: Scaling, rng: np.random.Generator) -> Network:
        encoder = Encoder(self._described, scaling, _WIDTH, rng)
        _, targets, actions = self._probs.shape
        return Network(
            encoder, targets, actions, len(self.horizons.flow), self.horizons.usual_ratios, rng
        )

    def _units(self) -> Array:
        """The root mean square of each sum from a logged step to its episode's end."""
        data, reward = self._data, self._reward[: self._data.steps].astype(float)
        total = np.cumsum(reward, axis=0)
        to_go = np.repeat(total[data.last_steps], data.lengths, axis=0) - total + reward
        to_go[:, 0] /= np.maximum(1, to_go[:, 2] * (1 - self._gamma))
        sizes = np.sqrt(np.mean(to_go**2, axis=0))
        return np.where(sizes > 0, sizes, 1)[self.horizons.sum_of].astype(np.float32)

    def _batches(self, fitted: Fitted, points: Array, rng: np.random.Generator) -> SequenceBatch:
        horizons, time = self.horizons, np.arange(_LENGTH + 1)[:, None]
        places = (rng.integers(len(points), size=(BURST, 1, _SEQUENCES)) + time) % len(points)
        rows = points[places]
        flat = rows.reshape(BURST, -1)
        constants = (horizons.flow, horizons.entering, horizons.restart, horizons.importance)
        return SequenceBatch(
            EncoderInputs.at(self._described, fitted.scaling, flat),
            self._probs[flat],
            self._action[flat],
            self._rho[rows],
            self._weight[rows],
            self._reward[rows][..., horizons.sum_of] / fitted.units,
            self._continues[rows],
            self._is_reset[rows],
            self._follows[rows],
            *(np.broadcast_to(each, (BURST, *each.shape)) for each in constants),
        )


def outputs_at(
    fitted: Fitted, half: int, described: Described, probs: Array, action: Array, rows: Array
) -> Outputs:
    """Batches have one size, so that the network is compiled once."""
    check_not_forked("jax")
    found = []
    with own_settings():
        network = jax.device_put(fitted.networks[half])
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = np.resize(rows[start : start + _ROWS_AT_ONCE], _ROWS_AT_ONCE)
            outputs = _run(
                network,
                EncoderInputs.at(described, fitted.scaling, some),
                probs[some],
                action[some],
            )
            found.append(list(map(np.asarray, outputs)))
    q, v, log_w = (np.concatenate(each)[: len(rows)] for each in zip(*found, strict=True))
    return Outputs(q * fitted.units, v * fitted.units, log_w)


_run = jax.jit(Network.__call__)


def _described(data: PreparedLog, encoder: Callable[[Any], Any] | None) -> Described:
    earlier, more = [], [data.extras]
    actions = data.log.action.reshape(data.steps, -1)
    if data.actions is not None and data.actions.n <= _MOST_ACTIONS:
        actions = np.asarray(data.action)[:, None] == np.arange(data.actions.n)
    for lag in range(1, data.history + 1):
        steps, exists = data.earlier(lag)
        earlier.append(steps)
        more.append(actions[steps] * exists[:, None])
    return describe(data.observations, _space_of(data), encoder).with_earlier(earlier, more)


def _halves(data: PreparedLog) -> list[Array]:
    """The points of each half of the episodes, in order. An episode stays in its half as a log
    grows.
    """
    half = (scrambled(data.serial[data.first_steps].astype(np.uint64)) & np.uint64(1)).astype(int)
    if not 0.3 < np.average(half, weights=data.lengths) < 0.7:
        half = np.arange(len(half)) % 2
    half = np.repeat(half, data.lengths)
    cut = np.flatnonzero(data.after >= data.steps)  # The observation after each has a point too.
    points = np.insert(np.arange(data.steps), cut + 1, data.after[cut])
    half = np.insert(half, cut + 1, half[cut])
    halves = [points[half == each] for each in (0, 1)]
    return halves if min(map(len, halves)) > 0.1 * len(points) else [points, points]


def _space_of(data: PreparedLog) -> Space | None:
    """Single whole numbers are taken to number states, unless the log says otherwise."""
    obs, space = data.observations, data.log.observation_space
    if space is None and obs.ndim == 1 and obs.dtype.kind in "iu":
        low, high = min(int(obs.min()), 0), int(obs.max())
        return spaces.Discrete(2 ** (high - low).bit_length(), start=low)
    return space


class Predictor:
    """A fit for one target, which gives its values and state ratios at any observations."""

    def __init__(
        self,
        data: PreparedLog,
        target: TargetActions,
        gamma: float,
        encoder: Callable[[Any], Any] | None,
        seed: int,
    ) -> None:
        learner = Learner(data, [target], gamma, encoder)
        self._fitted, self._encoder = learner.fit(seed, 1.0, None), encoder
        self._actor = target.actor if learner.by_action else None
        self._space, self._extras = _space_of(data), data.extras.shape[1]
        self._stages = learner.horizons.heads[1 if data.episodes else 0]
        outputs = learner.held_out(self._fitted)
        self._mean_ratio = self._ratios(outputs)[: data.steps].mean()
        self.start_value = float(outputs.v[data.resets, 0, 0].mean())

    def __call__(self, observations: Any) -> tuple[Array, Array]:
        count = len(observations)
        probs = None
        if self._actor is not None:
            probs = self._actor.probs(restore_all(self._space, observations))[:, None].astype(
                np.float32
            )
        described = describe(observations, self._space, self._encoder)
        described = inputs_of(described.with_earlier([], [np.zeros((count, self._extras))]), probs)
        probs = np.ones((count, 1, 1), np.float32) if probs is None else probs
        halves = [
            outputs_at(
                self._fitted, half, described, probs, np.zeros(count, np.int32), np.arange(count)
            )
            for half in (0, 1)
        ]
        values = np.mean([each.v[:, 0, 0] for each in halves], axis=0, dtype=float)
        return values, np.mean(list(map(self._ratios, halves)), axis=0) / self._mean_ratio

    def _ratios(self, outputs: Outputs) -> Array:
        return np.asarray(np.exp(outputs.log_w[:, 0, self._stages].astype(float)).sum(axis=1))
