"""Trials that the user's own loop plays, after `reset(options={"trial": True})`."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

from gymnasium.vector import VectorEnv

from coptd_gym.evaluation.live import LiveRun
from coptd_gym.logs.kept import AnyRow, Row, described, spaces_of, stacked
from coptd_gym.logs.transitions import Transitions
from coptd_gym.logs.trials import check_played_by
from coptd_gym.policies.ratios import pair_up


class OwnLoopTrials:
    """It gathers the target's steps into episodes.

    Sub-environments hand theirs over in rounds, since the first episodes to end are the short ones.

    Attributes:
        pair: It lets the target act.
    """

    def __init__(self, env: Any, target: Any, run: LiveRun) -> None:
        self._env, self._target, self._run = env, target, run
        self.pair = pair_up(target, None, *spaces_of(env))
        self.pair.needs_ratio = False
        streams = range(env.num_envs if isinstance(env, VectorEnv) else 1)
        self._running: list[list[Row]] = [[] for _ in streams]
        self._finished: list[list[Transitions]] = [[] for _ in streams]

    def add(self, rows: Iterable[AnyRow]) -> None:
        for row in itertools.starmap(Row, rows):
            slot = row.stream if len(self._running) > 1 else 0
            own = self._running[slot] = self._running[slot] if row.time else []
            own.append(row)
            if (row.terminated or row.truncated) and len(own) == row.time + 1:
                self._finished[slot].append(stacked(own, {}, **described(self._env)))
        while all(self._finished):
            episodes = [each.pop(0) for each in self._finished]
            self._run.trials.add(filter(self._is_the_targets, episodes), self._target, self._run)

    def _is_the_targets(self, episode: Transitions) -> bool:
        try:
            check_played_by(episode, self._target)
        except ValueError as error:
            warnings.warn(f"An episode does not count as a trial. {error}", stacklevel=5)
            return False
        return True
