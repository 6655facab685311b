"""A log laid out for evaluation: streams one after another, in episodes and blocks."""

from collections.abc import Iterator

import numpy as np
from gymnasium import spaces

from coptd_gym import _columns
from coptd_gym._checks import Array
from coptd_gym.transitions import Transitions

_BLOCKS = 400
_ROWS_AT_ONCE = 4096


class Data:
    """`points` holds each step's observation, then the next ones that no step starts from.

    `after[t]` is the point that step t leads to. `states` numbers the points if they repeat enough
    to be treated as a table, and is None otherwise.
    """

    def __init__(self, log: Transitions) -> None:
        streams, slots = _columns.stream_slots(log.stream)
        _columns.check_order(_columns.cleaned(log._columns()), slots, len(streams), "evaluate")
        self.log = log = log[np.argsort(slots, kind="stable")] if len(streams) > 1 else log
        self.steps = len(log)
        self.ended = log.terminated | log.truncated
        self.start = log.first | np.append(True, self.ended[:-1] | (np.diff(log.stream) != 0))
        last = np.append(self.start[1:], True)
        loose = np.flatnonzero(last & ~log.terminated)
        self.points = np.concatenate([log.obs, log.next_obs[loose]])
        self.after = np.arange(self.steps) + ~last
        self.after[loose] = self.steps + np.arange(len(loose))
        self.first_steps, self.last_steps = np.flatnonzero(self.start), np.flatnonzero(last)
        self.lengths = self.last_steps - self.first_steps + 1
        self.episodes = int(self.ended.sum())
        self.time_limit = log.time_limit or self._implied_limit()
        self.block = self._blocks()
        self.states = self._states()

    def parts(self, stop: int | None = None) -> Iterator[slice]:
        stop = self.steps if stop is None else min(stop, self.steps)
        return (slice(i, min(i + _ROWS_AT_ONCE, stop)) for i in range(0, stop, _ROWS_AT_ONCE))

    def one_point_per_state(self) -> Array:
        return self.points[np.unique(np.asarray(self.states), return_index=True)[1]]

    def _implied_limit(self) -> int | None:
        """The longest episode's length, if that is where episodes get cut."""
        cut = self.lengths[self.log.truncated[self.last_steps]]
        longest = int(self.lengths.max())
        at_longest = len(cut) and np.mean(cut == longest) >= 0.5
        return longest if at_longest or (len(cut) and not self.log.terminated.any()) else None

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
            whole and rows.shape[1] == 1 and not isinstance(self.log.observation_space, spaces.Box)
        )
        states = np.zeros(len(rows), np.int64)
        for column in rows.T:
            values, codes = np.unique(column, return_inverse=True)
            distinct, states = np.unique(states * len(values) + codes, return_inverse=True)
            if not is_numbered and len(distinct) > self.steps / (5 if whole else 50):
                return None
        return states
