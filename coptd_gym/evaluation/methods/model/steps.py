"""A log's steps as the networks see them."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered
from coptd_gym._core.observations import Space, flat_bounds
from coptd_gym.features.tiles import scrambled
from coptd_gym.logs.prepared import PreparedLog

FOLDS = 4  # Each member of the ensemble leaves one out. More would cost time and add little.
_MAX_CATEGORIES = 512  # An entry that its space declares discrete may have this many values.
_FEW_VALUES = 12  # Any other entry with more values is treated as a number.
_SAMPLE_ROWS = 50_000  # This many rows are enough for a mean and a spread.
_FINE = 0.01  # An entry whose values crowd within this share of its spread gets a second scale.
_CROWDED = 0.05  # They crowd if this share of the rows lies there.
_LEAST_EPISODES, _RUN = 16, 50  # With fewer episodes, folds are made of runs of this many steps.


class Scale:
    """To a mean of 0 and a spread of 1, and back. A constant column comes back exactly."""

    def __init__(self, rows: Array) -> None:
        rows = rows if len(rows) else np.zeros((1, *rows.shape[1:]))
        varies = np.ptp(rows, axis=0) > 0
        self.mean = np.where(varies, rows.mean(axis=0, dtype=float), rows[0])
        self.spread = np.where(varies, rows.std(axis=0, dtype=float), 0.0)
        self._inverse = np.divide(
            1, self.spread, out=np.zeros_like(self.spread), where=self.spread > 0
        )

    def to_unit(self, rows: Array) -> Array:
        return np.asarray((rows - self.mean) * self._inverse, np.float32)

    def from_unit(self, rows: Array) -> Array:
        return np.asarray(self.mean + self.spread * rows)


class Coding:
    """Entries with few values are categories, the other ones that vary are numbers."""

    def __init__(self, rows: Array, space: Space | None) -> None:
        declared = np.zeros(rows.shape[1], bool)
        if space is not None and not isinstance(space, spaces.Box):
            is_discrete = flat_bounds(space)[2]
            declared[: len(is_discrete)] = is_discrete
        sample = rows[:: 1 + len(rows) // _SAMPLE_ROWS]
        self.values: dict[int, Array] = {}
        for entry, column in enumerate(rows.T):
            most = _MAX_CATEGORIES if declared[entry] else _FEW_VALUES
            if (
                len(np.unique(sample[:, entry])) <= most
                and 1 < len(seen := np.unique(column)) <= most
            ):
                self.values[entry] = seen
        varies = np.flatnonzero(np.ptp(rows.astype(float), axis=0) > 0)
        self.numbers = np.setdiff1d(varies, list(self.values))
        self.scale = Scale(sample[:, self.numbers])
        self.is_whole = np.asarray(~(sample[:, self.numbers] % 1).any(axis=0))
        # Where things come to rest, whether a speed is 0.01 or 0.0001 matters.
        near_zero = np.abs(sample[:, self.numbers]) < _FINE * self.scale.spread
        crowded = near_zero.mean(axis=0) > _CROWDED
        self._crowded, self._unit = self.numbers[crowded], _FINE * self.scale.spread[crowded]

    def is_like(self, other: "Coding") -> bool:
        """Whether both take the same entries for numbers, and know the same categories."""
        return (
            np.array_equal(self.numbers, other.numbers)
            and np.array_equal(self.is_whole, other.is_whole)
            and self.values.keys() == other.values.keys()
            and all(map(np.array_equal, self.values.values(), other.values.values()))
        )

    def inputs(self, rows: Array) -> Array:
        parts = [self.scale.to_unit(rows[:, self.numbers])]
        if len(self._crowded):
            parts.append(np.arcsinh(rows[:, self._crowded] / self._unit) / 3)
        parts += [rows[:, [entry]] == values for entry, values in self.values.items()]
        return np.concatenate(parts, axis=1, dtype=np.float32)


def touched_bounds(rows: Array) -> tuple[Array, Array]:
    """Each column's extremes where several rows sit on them, as at a wall; else infinite."""
    low, high = (
        np.where((rows == extreme).sum(axis=0) > 2, extreme, unbounded)
        for extreme, unbounded in ((rows.min(axis=0), -np.inf), (rows.max(axis=0), np.inf))
    )
    return low, high


class Batch(NamedTuple):
    """Some steps, with a row for each."""

    obs: Array
    next_obs: Array
    states: Array
    action: Array
    signals: Array  # This holds the reward, and then each outcome.
    terminated: Array
    moved: Array  # Whether `next_obs` is real, and no stand-in after a termination.
    fold: Array

    def at(self, rows: Array) -> "Batch":
        return Batch(*(each[rows] for each in self))


class Steps:
    """A log as flat arrays. The step count joins the observation if episodes end by it.

    Attributes:
        sees_ends: Whether the log holds the observation at which an episode terminated.
        fold: The member of the ensemble that does not learn from each step.
    """

    def __init__(self, data: PreparedLog, seed: int, has_clock: bool | None = None) -> None:
        log, self.data = data.log, data
        self.obs, self.next_obs = (each.reshape(data.steps, -1) for each in (log.obs, log.next_obs))
        stands_in = (self.next_obs == self.obs).all(axis=1)[log.terminated]
        self.sees_ends = not (len(stands_in) and stands_in.mean() > 0.9)
        self.moved = ~log.terminated | self.sees_ends
        if data.has_clock if has_clock is None else has_clock:
            self.obs = np.column_stack([self.obs, data.time])
            self.next_obs = np.column_stack([self.next_obs, data.time + 1])
        self.action = data.action if data.action is not None else self._continuous_actions()
        self.fold = self._folds(seed)

    def _continuous_actions(self) -> Array:
        rows, space = self.data.log.action.reshape(self.data.steps, -1), self.data.action_space
        if isinstance(space, spaces.Box):  # The log keeps them as they were drawn.
            return np.clip(rows, space.low.ravel(), space.high.ravel())
        return rows

    def _folds(self, seed: int) -> Array:
        """A hash picks them, so that a step stays in its fold as a live log grows."""
        data = self.data
        unit = np.repeat(data.serial[data.first_steps], data.lengths)
        if len(data.first_steps) < _LEAST_EPISODES:
            unit = unit + data.time // _RUN * _RUN
        fold = scrambled((unit + (seed << 32) % 2**62).astype(np.uint64)) % np.uint64(FOLDS)
        if np.bincount(fold.astype(int), minlength=FOLDS).min() < 0.7 * data.steps / FOLDS:
            return numbered(unit) % FOLDS
        return fold.astype(int)


class StepEncoder:
    """From steps to the networks' inputs. Networks can go on training only under the same one.

    A state is a row: the coded observation, then each earlier coded observation and action.

    Attributes:
        exogenous: The entries of the observation that are replayed, and not predicted.
        numbers: The other entries that are predicted as numbers.
        categories: The values of those that are predicted as categories, by entry.
    """

    def __init__(self, steps: Steps, coding: Coding, exogenous: Array) -> None:
        data = steps.data
        self.coding, self.exogenous, self.sees_ends = coding, exogenous, steps.sees_ends
        self.history, self._actions = data.history, data.actions
        self.is_predicted = ~np.isin(coding.numbers, exogenous)
        self.numbers = coding.numbers[self.is_predicted]
        self.categories = {k: each for k, each in coding.values.items() if k not in exogenous}
        rows = np.flatnonzero(steps.moved)[:: 1 + data.steps // _SAMPLE_ROWS]
        change = steps.next_obs[rows].astype(float) - steps.obs[rows]
        self._change, self.action_scale = Scale(change[:, coding.numbers]), Scale(steps.action)
        self._driving = np.intersect1d(exogenous, np.flatnonzero(change.any(axis=0)))
        self._drive = Scale(change[:, self._driving])

    def batch(self, steps: Steps, rows: Array) -> Batch:
        data, parts = steps.data, [self.coding.inputs(steps.obs[rows])]
        for lag in range(1, self.history + 1):
            earlier, exists = (each[rows] for each in data.earlier(lag))
            action = self._coded(steps.action[earlier]) * exists[:, None]
            parts += [self.coding.inputs(steps.obs[earlier]), action]
        return Batch(
            steps.obs[rows].astype(float),
            steps.next_obs[rows].astype(float),
            np.hstack(parts),
            steps.action[rows],
            data.markov.levels[rows],
            data.log.terminated[rows],
            steps.moved[rows],
            steps.fold[rows],
        )

    def next_states(self, states: Array, actions: Array, next_obs: Array) -> Array:
        now = self.coding.inputs(next_obs)
        if not self.history:
            return now
        size = now.shape[1]
        whole = np.hstack([now, states[:, :size], self._coded(actions), states[:, size:]])
        return whole[:, : states.shape[1]]

    def paired(self, states: Array, actions: Array) -> Array:
        return np.hstack([states, self._coded(actions)])

    def dynamics_inputs(self, pairs: Array, obs: Array, next_obs: Array) -> Array:
        """How the exogenous entries change is known beforehand, and may drive the others."""
        if not len(self._driving):
            return pairs
        change = next_obs[:, self._driving] - obs[:, self._driving]
        return np.hstack([pairs, self._drive.to_unit(change)])

    def reward_inputs(self, pairs: Array, obs: Array, next_obs: Array) -> Array:
        """Rewards and ends are easier to tell with the next observation, if the log has it."""
        if not self.sees_ends:
            return pairs
        numbers = self.coding.numbers
        change = self._change.to_unit(next_obs[:, numbers] - obs[:, numbers])
        return np.hstack([pairs, self.coding.inputs(next_obs), change])

    def _coded(self, actions: Array) -> Array:
        if self._actions is None:
            return self.action_scale.to_unit(actions)
        sizes = self._actions.sizes
        parts = zip(np.unravel_index(actions, sizes), sizes, strict=True)
        return np.concatenate(
            [part[:, None] == np.arange(n) for part, n in parts], 1, dtype=np.float32
        )
