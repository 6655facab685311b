"""A log with the indices and states that every method of evaluation needs."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import check_order, cleaned, numbered, stream_slots
from coptd_gym._core.observations import Space
from coptd_gym.logs.episodes.limits import ends_by_the_clock
from coptd_gym.logs.runs import Runs, columns_of
from coptd_gym.logs.transitions import Transitions
from coptd_gym.policies.actions import ActionIndex, is_countable

_BLOCKS = 400
_ROWS_AT_ONCE = 4096
_SAMPLE = 8000
_MAX_DIMENSIONS = 32


class PreparedLog:
    """Points are each step's observation, and then the next ones that no step starts from.

    Attributes:
        after: The point that each step leads to.
        observations: What a policy sees at each point.
        points: The state at each point: its observation, and `history` earlier steps.
        states: A number for each point if states repeat enough to be counted, else None.
        has_clock: Whether episodes end at a fixed step, so that the time is part of the state.
        resets: The steps that follow a reset, and so are a sample of the start states.
        action: Each step's action as an index, or None where actions cannot be listed.
    """

    def __init__(self, log: Transitions, action_space: Space, history: int = 0) -> None:
        streams, slots = stream_slots(log.stream)
        check_order(cleaned(columns_of(log)), slots, len(streams), "evaluate")
        self.order: Any = np.argsort(slots, kind="stable") if len(streams) > 1 else slice(None)
        self.log = log = log[self.order] if len(streams) > 1 else log
        self.steps, self.history, self.action_space = len(log), history, action_space
        self.actions = ActionIndex(action_space) if is_countable(action_space) else None
        self.action = self.actions.indices(log.action) if self.actions else None
        runs = Runs(log)
        self.ended, self.start, self.time = runs.ended, runs.start, runs.time()
        self.first_steps, self.last_steps, self.lengths = runs.firsts, runs.lasts, runs.lengths
        # With no reset at all, the steps after gaps are the only starts there are.
        self.resets = runs.firsts[runs.from_reset] if runs.from_reset.any() else runs.firsts
        self._loose = runs.lasts[~log.terminated[runs.lasts]]
        self.observations = np.concatenate([log.obs, log.next_obs[self._loose]])
        self.after = np.arange(self.steps) + ~np.append(self.start[1:], True)
        self.after[self._loose] = self.steps + np.arange(len(self._loose))
        self.episodes = int(self.ended.sum())
        self.has_clock = bool(len(ends_by_the_clock(log, runs)))
        self.time_limit = int(self.lengths.max()) if self.has_clock else log.time_limit
        self.horizon: int | None = None
        self.block = self._blocks()
        self.points = self._with_history() if history or self.has_clock else self.observations
        self.states = self._states()

    @functools.cached_property
    def scaled(self) -> Array:
        return standardized(self.points)

    @functools.cached_property
    def state_examples(self) -> Array:
        """One point for each state."""
        return np.unique(np.asarray(self.states), return_index=True)[1]

    @property
    def is_single_decisions(self) -> bool:
        return bool(self.log.terminated.all())

    def parts(self, stop: int | None = None) -> Iterator[slice]:
        stop = self.steps if stop is None else min(stop, self.steps)
        return (slice(i, min(i + _ROWS_AT_ONCE, stop)) for i in range(0, stop, _ROWS_AT_ONCE))

    def by_block(self, values: Array, steps: Array | slice = slice(None)) -> Array:
        """The sum in each block of values that belong to `steps`."""
        return np.bincount(self.block[steps], values, self.block[-1] + 1)

    def start_terms(self, values: Array, starts: Array) -> Array:
        """The error terms of a mean over start states, from a value for each of those steps."""
        count = len(values)
        return self.by_block(
            (values - values.mean()) / np.sqrt(max(count * (count - 1), 1)), starts
        )

    def earlier(self, lag: int) -> tuple[Array, Array]:
        """For each point: the step `lag` before, or its episode's first; and whether it exists."""
        position = np.append(np.arange(self.steps), self._loose + 1)
        time = np.append(self.time, self.time[self._loose] + 1)
        return position - np.minimum(lag, time), time >= lag

    def _with_history(self) -> Array:
        columns = [self.observations.reshape(len(self.observations), -1)]
        # Indices count from 1 here, since 0 stands for the time before the episode.
        actions = self.log.action if self.action is None else self.action + 1
        for lag in range(1, self.history + 1):
            step, exists = self.earlier(lag)
            columns += [columns[0][step], actions.reshape(self.steps, -1)[step] * exists[:, None]]
        if self.has_clock:
            columns.append(np.append(self.time, self.time[self._loose] + 1)[:, None])
        return np.hstack(columns)

    def _blocks(self) -> Array:
        """Runs of steps taken as independent: whole episodes, unless those are too few."""
        position = np.arange(self.steps)
        if len(self.first_steps) >= 50:
            position = np.repeat(self.first_steps, self.lengths)
        count = min(_BLOCKS, max(self.steps // 500, min(self.steps, 50), len(self.first_steps)))
        return np.unique(position * count // self.steps, return_inverse=True)[1]

    def _states(self) -> Array | None:
        rows = self.points.reshape(len(self.points), -1)
        whole = rows.dtype.kind != "f" or not (rows[:1000] % 1).any()
        is_numbered = (
            whole
            and self.observations[0].size == 1
            and not isinstance(self.log.observation_space, spaces.Box)
        )
        most = np.inf if is_numbered else self.steps / (5 if whole else 50)
        if numbered(rows[:, 0]).max() >= most:  # spares continuous states the full count
            return None
        states = numbered(rows)
        return states if states.max() < most else None


def standardized(points: Array) -> Array:
    """The points with unit spread in each entry that varies; many entries become few components."""
    rows = points.reshape(len(points), -1)
    sample = rows[:: max(1, len(rows) // _SAMPLE)].astype(float)
    mean, spread = sample.mean(axis=0), sample.std(axis=0)
    varies = spread > 1e-12 * np.abs(mean)
    varies[0] |= not varies.any()

    def scaled(some: Array) -> Array:
        return np.asarray((some - mean)[:, varies] / np.where(spread > 0, spread, 1.0)[varies])

    if varies.sum() <= _MAX_DIMENSIONS:
        return scaled(rows)
    few = scaled(sample[:: max(1, len(sample) // 1000)])
    axes = np.linalg.svd(few, full_matrices=False)[2][:_MAX_DIMENSIONS].T
    return np.concatenate([scaled(rows[i : i + 1024]) @ axes for i in range(0, len(rows), 1024)])
