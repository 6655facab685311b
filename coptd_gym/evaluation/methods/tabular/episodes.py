"""The distribution of a single episode's return, under the model that counting gives."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import Measurement
from coptd_gym.evaluation.methods.tabular.table import TableModel
from coptd_gym.logs.prepared import PreparedLog

_STEPS = 1_500_000  # This many simulated steps take a tenth of a second.
_LEAST_EPISODES, _MOST_EPISODES = 2000, 100_000
_LONGEST = 10_000  # Episodes are simulated for at most this many steps, to bound the time.


class TableEpisodes:
    """Few reports are asked for these, so they are simulated on first use."""

    def __init__(self, data: PreparedLog, table: TableModel, length: float, seed: int) -> None:
        assert data.states is not None and table.alike is not None
        self._kinds = table.kinds
        self._chance = table.step_probabilities()
        self._missed = table.missed
        self._kind, self._block = table.alike[0].astype(np.int32), data.block.astype(np.int16)
        self._starts, self._start_blocks = data.states[data.resets], data.block[data.resets]
        self._limit, self._seed, self.episodes = data.time_limit, seed, len(data.resets)
        self._count = int(np.clip(_STEPS / max(length, 1), _LEAST_EPISODES, _MOST_EPISODES))

    @property
    def returns(self) -> Array:
        return self._simulated[0]

    def mean_of(self, function: Callable[[Array], Array]) -> Measurement:
        """A logged step's influence is the derivative by its weight, by the likelihood ratio."""
        (returns, start, episode, kind), kinds = self._simulated, self._kinds
        figures = function(returns) * 1.0
        centred = (figures - figures.mean()) / len(figures)
        by_kind = np.bincount(kind, centred[episode], len(kinds.times))
        by_kind -= kinds.share * kinds.times * np.bincount(kinds.cell, by_kind)[kinds.cell]
        influence = np.bincount(self._block, (by_kind / kinds.times)[self._kind])
        by_start = np.bincount(start, centred, self._starts.max() + 1)[self._starts]
        by_start /= np.bincount(self._starts)[self._starts]
        influence += np.bincount(self._start_blocks, by_start, len(influence))
        bias = min(self._missed, 1.0) * float(figures.std())
        return Measurement(float(figures.mean()), influence, float(centred @ centred), bias)

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_simulated"}

    @functools.cached_property
    def _simulated(self) -> tuple[Array, ...]:
        """Each episode's return and start, and each step's episode and kind."""
        kinds, rng = self._kinds, np.random.default_rng(self._seed)
        order = np.argsort(kinds.state, kind="stable")
        cumulative = np.append(0, np.cumsum(self._chance[order]))
        edges = np.searchsorted(kinds.state[order], np.arange(kinds.state.max() + 2))
        here = start = rng.choice(self._starts, self._count)
        alive, returns, steps = np.arange(self._count, dtype=np.int32), np.zeros(self._count), []
        for _ in range(min(self._limit or _LONGEST, _LONGEST)):
            low, high = edges[here], edges[here + 1]
            level = rng.uniform(cumulative[low], cumulative[high])
            kind = order[np.clip(np.searchsorted(cumulative, level, "right") - 1, low, high - 1)]
            returns[alive] += kinds.rewards[kind, 0]
            steps.append((alive, kind.astype(np.int32)))
            continues = kinds.continues[kind]
            here, alive = kinds.next_state[kind][continues], alive[continues]
            if not len(alive):
                break
        if not self._limit or self._limit > _LONGEST:
            returns[alive] = np.nan
        return returns, start, *map(np.concatenate, zip(*steps, strict=True))
