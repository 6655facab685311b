"""Playing policies in a learned model, and gathering what the log says about the outcome."""

import functools
import itertools
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.progress import progress
from coptd_gym.evaluation.methods.interface import Options
from coptd_gym.evaluation.methods.model.allowances import ByTotal, Evidence
from coptd_gym.evaluation.methods.model.checking import Checker
from coptd_gym.evaluation.methods.model.simulator import Rollout, Simulator
from coptd_gym.evaluation.methods.model.totals import Totals
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.policies.actors import Actor
from coptd_gym.policies.contexts import Contexts

_NOISES = (0.0, 0.5, 1.0)
_NEGLIGIBLE = 0.002  # doubt about the noise, in units of a step's change
_BUDGET = 700_000  # simulated steps times members, for one policy
_PILOT, _LEAST_EPISODES, _MOST_EPISODES = 48, 100, 20_000
_TOO_FEW_FOR_A_PILOT = 500
_PRECISION = 0.003


class FittedModel:
    def __init__(
        self,
        data: PreparedLog,
        behavior: Actor | None,
        options: Options,
        warm_start: dict[Any, Any],
    ) -> None:
        seed = options.seed
        if behavior is not None and behavior.info_keys:  # No simulation gives what it reads.
            behavior = None
        self._data, self._behavior, self._seed = data, behavior, seed
        self._warm_start, self._plays = (
            warm_start,
            itertools.count(),
        )
        self.simulator, self._totals = (
            Simulator(data, behavior is None, options, warm_start),
            Totals(data, options.gamma),
        )
        dynamics = self.simulator.dynamics
        self.one_step_error = dynamics.one_step_error if dynamics else 0.0
        self._noises = _NOISES if self.one_step_error > _NEGLIGIBLE else _NOISES[1:2]
        starts = data.resets if data.episodes else np.arange(data.steps)
        self._starts = np.random.default_rng((seed, 2)).permutation(starts)

    def __call__(self, target: Actor) -> Evidence:
        rollouts, totals = self._played(target), self._totals
        middle = rollouts[len(rollouts) // 2]
        checks = self._checker(middle, totals.kinds, np.random.default_rng((self._seed, 3)))
        out_of_range = float(np.mean([each.out_of_range.mean() for each in rollouts]))
        returns = [totals.returns(each) for each in rollouts if self._data.episodes]
        is_too_long = np.bincount(middle.episode) > (self._data.time_limit or np.inf)
        ends, unended = self._checker.ends, float(np.mean(middle.unfinished | is_too_long))
        return Evidence(
            list(map(totals.of, rollouts)),
            *self._of_the_behavior,
            checks,
            out_of_range,
            float(np.mean([each.clipped.mean() for each in rollouts])),
            self.one_step_error,
            {name: ends.unforeseen(kind, unended) for name, kind in totals.kinds.items()},
            ends.strange(middle, totals.kinds),
            returns,
            self._checker.shares(middle, list(totals.kinds.values())[-1]),
            self._behavior is None,
        )

    @functools.cached_property
    def _checker(self) -> Checker:
        return Checker(self._data, self.simulator, self._seed)

    @functools.cached_property
    def _of_the_behavior(self) -> tuple[list[ByTotal], list[ByTotal], ByTotal]:
        rollouts, logged = self._played(self._behavior), self._totals.logged()
        simulated = map(self._totals.like_logged, rollouts)
        gaps = [{name: logged[name].minus(each[name]) for name in logged} for each in simulated]
        return list(map(self._totals.of, rollouts)), gaps, logged

    def _played(self, actor: Actor | None) -> list[Rollout]:
        def act(obs: Array, states: Array, contexts: Contexts, rng: np.random.Generator) -> Array:
            if actor is not None:
                return actor.sample(self.simulator.steps.as_logged(obs), rng, contexts)
            assert self.simulator.clone is not None
            return self.simulator.clone.sample(states, rng)

        def play(starts: Array, noise: float) -> Rollout:
            rng = np.random.default_rng((self._seed, 4, len(starts)))
            return self.simulator.play(
                act, bool(actor and actor.has_memory), starts, self._totals.horizon, noise, rng
            )

        key = "episode length", next(self._plays)
        with progress("simulating") as report:
            # Where the last look of a live run could afford few episodes, a pilot would cost as
            # much.
            count = self._affordable(self._warm_start.get(key, 1.0))
            if count > _TOO_FEW_FOR_A_PILOT or key not in self._warm_start:
                count = self._episodes_needed(
                    play(np.resize(self._starts, _PILOT // 2).repeat(2), 0.5)
                )
            starts, rollouts = (
                np.resize(self._starts, max(int(count), _LEAST_EPISODES)),
                list[Rollout](),
            )
            for noise in self._noises:
                report(len(rollouts), len(self._noises))
                rollouts.append(play(starts, noise))
        self._warm_start[key] = len(rollouts[0].time) / len(starts)
        return rollouts

    def _affordable(self, length: float) -> float:
        """How many episodes of this mean length the budget allows."""
        budget = _BUDGET * min(self.simulator.effort, 1) / self.simulator.members
        return float(budget / len(self._noises) / length)

    def _episodes_needed(self, pilot: Rollout) -> int:
        """The pilot plays each start twice: only the spread within a start averages out."""
        affordable = self._affordable(len(pilot.time) / _PILOT)
        returns = np.bincount(pilot.episode, pilot.reward)
        spread = returns.reshape(-1, 2).var(axis=1, ddof=1).mean()
        enough = spread / (_PRECISION * returns.mean()) ** 2 if returns.mean() else np.inf
        count = int(
            np.clip(
                min(affordable, max(enough, len(self._starts))), _LEAST_EPISODES, _MOST_EPISODES
            )
        )
        return count - count % len(self._starts) if count > len(self._starts) else count
