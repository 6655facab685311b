"""Episodes of the target, drawn from a table."""

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.data import PreparedLog
from coptd_gym.evaluation.methods._tabular._cells import Pairs
from coptd_gym.evaluation.methods._tabular._table import TableModel

_EPISODES = 10_000
_LONGEST = 10_000


class TableEpisodes:
    """Called, it gives the episodes' returns. Few reports are asked for them, so it waits."""

    def __init__(self, data: PreparedLog, pairs: Pairs, table: TableModel, seed: int) -> None:
        self._steps = (
            pairs.state,
            table.step_probabilities(),
            data.log.reward,
            table.next_state,
            table.goes_on,
        )
        self._starts, self._limit, self._seed = pairs.state[data.resets], data.time_limit, seed

    def __call__(self) -> Array:
        state, chance, reward, next_state, goes_on = self._steps
        order, rng = np.argsort(state, kind="stable"), np.random.default_rng(self._seed)
        cumulative = np.append(0, np.cumsum(chance[order]))
        edges = np.searchsorted(state[order], np.arange(state.max() + 2))
        here = rng.choice(self._starts, _EPISODES)
        alive = np.arange(_EPISODES)
        returns = np.zeros(_EPISODES)
        for _ in range(min(self._limit or _LONGEST, _LONGEST)):
            low, high = edges[here], edges[here + 1]
            level = rng.uniform(cumulative[low], cumulative[high])
            step = order[np.clip(np.searchsorted(cumulative, level, "right") - 1, low, high - 1)]
            returns[alive] += reward[step]
            here, alive = next_state[step][goes_on[step]], alive[goes_on[step]]
            if not len(alive):
                break
        if not self._limit or self._limit > _LONGEST:
            returns[alive] = np.nan
        return returns
