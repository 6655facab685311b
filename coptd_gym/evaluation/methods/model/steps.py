"""A log's steps as the networks see them."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import Space, flat_bounds, restore_all
from coptd_gym.features.tiles import scrambled
from coptd_gym.logs.prepared import PreparedLog

_MAX_CATEGORIES = 512  # of an entry that its space declares discrete
_FEW_VALUES = 12  # of any other entry
_SAMPLE_ROWS = 50_000
_FINE = 0.01  # of an entry's spread
_CROWDED = 0.05  # the share of rows that close to zero, above which the entry gets a second scale
_MAX_ROWS = 400_000  # training has no time to see more
_HELD_OUT = 0.07
_RUN = 25  # consecutive steps that are held out together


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
        self.sizes = tuple(map(len, self.values.values()))
        self.scale = Scale(sample[:, self.numbers])
        self.is_whole = ~(sample[:, self.numbers] % 1).any(axis=0)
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

    def categories(self, rows: Array) -> Array:
        found = [np.searchsorted(values, rows[:, entry]) for entry, values in self.values.items()]
        found_rows = np.array(found, np.int32).reshape(len(found), len(rows)).T
        return np.minimum(found_rows, np.array(self.sizes, np.int32) - 1)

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


class Scales(NamedTuple):
    """How a log's numbers are coded. Networks can go on training only under the same ones."""

    coding: Coding
    change: Scale
    action: Scale


class Steps:
    """A state is a row: the coded observation, then each earlier coded observation and action.

    Attributes:
        chosen: The steps of the log that are used. Other arrays have a row for each of these.
        sees_ends: Whether the log holds the observation at which an episode terminated.
    """

    def __init__(self, data: PreparedLog, seed: int, earlier: Scales | None) -> None:
        log, self._data, rng = data.log, data, np.random.default_rng(seed)
        self.chosen = np.sort(rng.permutation(data.steps)[:_MAX_ROWS])
        self.logged_obs, following = (
            each.reshape(data.steps, -1) for each in (log.obs, log.next_obs)
        )
        stands_in = (following == self.logged_obs).all(axis=1)[log.terminated]
        self.sees_ends = not (len(stands_in) and stands_in.mean() > 0.9)
        if data.has_clock:
            self.logged_obs = np.column_stack([self.logged_obs, data.time])
            following = np.column_stack([following, data.time + 1])
        self.obs = self.logged_obs[self.chosen].astype(float)
        self.next_obs = following[self.chosen].astype(float)
        self.reward, self.terminated = log.reward[self.chosen], log.terminated[self.chosen]
        self.moved = np.full(len(self.obs), True) if self.sees_ends else ~self.terminated
        seen = np.concatenate([self.obs, self.next_obs[self.moved]])
        self.coding = Coding(seen, log.observation_space)
        self.logged_action = self._actions()
        self.action = self.logged_action[self.chosen]
        if earlier is None or not earlier.coding.is_like(self.coding):
            change = self.change(self.obs, self.next_obs)[self.moved]
            earlier = Scales(self.coding, Scale(change), Scale(self.action))
        self.scales = earlier
        self.coding, self.change_scale, self.action_scale = earlier
        self.bounds = self._bounds(seen)
        self.states = self.states_at(self.chosen)
        self.pairs = self.paired(self.states, self.action)
        # A hash picks the held-out runs, so that they stay held out as a live log grows.
        luck = scrambled(
            (data.serial[self.chosen] // _RUN + (seed << 32) % 2**62).astype(np.uint64)
        )
        is_held = luck <= max(luck.min(), np.uint64(_HELD_OUT * 2**64))
        self.held_out, self.training = np.flatnonzero(is_held), np.flatnonzero(~is_held)

    def as_logged(self, obs: Array) -> Any:
        """Simulated observations, as a policy expects them."""
        log = self._data.log
        rows = obs[:, : log.obs[0].size].astype(log.obs.dtype).reshape(-1, *log.obs.shape[1:])
        return restore_all(log.observation_space, rows)

    def change(self, obs: Array, next_obs: Array) -> Array:
        return np.asarray(next_obs[:, self.coding.numbers] - obs[:, self.coding.numbers])

    def states_at(self, steps: Array) -> Array:
        parts = [self.coding.inputs(self.logged_obs[steps])]
        for lag in range(1, self._data.history + 1):
            earlier, exists = (each[steps] for each in self._data.earlier(lag))
            action = self._coded(self.logged_action[earlier]) * exists[:, None]
            parts += [self.coding.inputs(self.logged_obs[earlier]), action]
        return np.hstack(parts)

    def next_states(self, states: Array, actions: Array, next_obs: Array) -> Array:
        now = self.coding.inputs(next_obs)
        if not self._data.history:
            return now
        size = now.shape[1]
        whole = np.hstack([now, states[:, :size], self._coded(actions), states[:, size:]])
        return whole[:, : states.shape[1]]

    def paired(self, states: Array, actions: Array) -> Array:
        return np.hstack([states, self._coded(actions)])

    def outcome_inputs(self, pairs: Array, obs: Array, next_obs: Array) -> Array:
        """Rewards and ends are easier to tell with the next observation, if the log has it."""
        if not self.sees_ends:
            return pairs
        change = self.change_scale.to_unit(self.change(obs, next_obs))
        return np.hstack([pairs, self.coding.inputs(next_obs), change])

    def _bounds(self, seen: Array) -> tuple[Array, Array]:
        """Of each number: where the log piles up, or its space says and the log agrees."""
        low, high = touched_bounds(seen)
        if (space := self._data.log.observation_space) is not None:
            least, most, _ = flat_bounds(space)
            own = slice(len(least))
            low[own] = np.where(
                least <= seen.min(axis=0)[own], np.maximum(low[own], least), low[own]
            )
            high[own] = np.where(
                most >= seen.max(axis=0)[own], np.minimum(high[own], most), high[own]
            )
        return low[self.coding.numbers], high[self.coding.numbers]

    def _actions(self) -> Array:
        data, space = self._data, self._data.action_space
        if data.action is not None:
            return data.action
        rows = data.log.action.reshape(data.steps, -1)
        if isinstance(space, spaces.Box):  # the log keeps them as they were drawn
            return np.clip(rows, space.low.ravel(), space.high.ravel())
        return rows

    def _coded(self, actions: Array) -> Array:
        if self._data.actions is None:
            return self.action_scale.to_unit(actions)
        sizes = self._data.actions.sizes
        parts = zip(np.unravel_index(actions, sizes), sizes, strict=True)
        return np.concatenate(
            [part[:, None] == np.arange(n) for part, n in parts], 1, dtype=np.float32
        )
