"""The sums of reward that a report needs, from simulated episodes and from logged ones."""

import math
from typing import NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import Measurement
from coptd_gym.evaluation.logged import logged_mean, logged_total
from coptd_gym.evaluation.methods.model.simulator import Rollout
from coptd_gym.logs.prepared import PreparedLog

_HORIZONS = (1000, 5000)  # steps simulated at most: the first, or as far as logged episodes go

_FADED = 0.01

_TAIL_DOUBT = 0.25


class Sum(NamedTuple):
    """A sum over an episode's first `limit` steps, of rewards or else of 1."""

    gamma: float
    limit: float
    counts_steps: bool = False

    def weights(self, time: Array) -> Array:
        return np.asarray(self.gamma ** np.arange(time.max() + 1.0))[time] * (time < self.limit)

    def paid(self, reward: Array) -> Array:
        return np.ones(len(reward)) if self.counts_steps else reward


class Totals:
    """The totals that a log's quantities need. Where no episode ends, that is the long run."""

    def __init__(self, data: PreparedLog, gamma: float) -> None:
        self._data, limit = data, data.time_limit or math.inf
        furthest = int(np.clip(data.lengths.max(), *_HORIZONS))
        if data.episodes:
            self.kinds = {
                "discounted": Sum(gamma, data.horizon or math.inf),
                "episode": Sum(1.0, limit),
                "length": Sum(1.0, limit, True),
            }
            faded = math.log(_FADED) / math.log(min(max(gamma, 1e-9), 1 - 1e-9))
            self.horizon = math.ceil(min(data.horizon or max(limit, faded), furthest))
        else:
            self.kinds, self.horizon = {"long_run": Sum(1 - 1 / 100, math.inf)}, _HORIZONS[0]
        self._logged_horizon = min(int(data.lengths.max()), self.horizon)

    def logged(self) -> dict[str, Measurement]:
        """The behavior's, as far as the log shows them."""
        data = self._data
        if not data.episodes:
            return {"long_run": logged_mean(data)}
        within = data.time < self._logged_horizon
        return {
            name: logged_total(data, kind.paid(data.log.reward) * within, kind.gamma)
            for name, kind in self.kinds.items()
        }

    def like_logged(self, rollout: Rollout) -> dict[str, Measurement]:
        """A rollout's, as far as `logged` reaches."""
        if not self._data.episodes:
            return self.of(rollout)
        return {
            name: self._mean(rollout, _sums(rollout, kind._replace(limit=self._logged_horizon)))
            for name, kind in self.kinds.items()
        }

    def of(self, rollout: Rollout) -> dict[str, Measurement]:
        if not self._data.episodes:
            return {"long_run": self._long_run(rollout)}
        return {name: self._with_tail(rollout, kind) for name, kind in self.kinds.items()}

    def returns(self, rollout: Rollout) -> Array:
        """Of each episode, with the rewards' noise; NaN if it outlasts the horizon."""
        kind = self.kinds["episode"]
        sums = _sums(rollout._replace(reward=rollout.reward + rollout.reward_noise), kind)
        return np.where(rollout.unfinished & (kind.limit > rollout.horizon), np.nan, sums)

    def _long_run(self, rollout: Rollout) -> Measurement:
        """Over the second half of each run, allowing for drift since the quarter before."""
        ends = rollout.horizon // np.array([4, 2, 1])
        quarter, half, whole = (_sums(rollout, Sum(1.0, end)) for end in ends)
        late = self._mean(rollout, (whole - half) / (ends[2] - ends[1]))
        return late._replace(bias=abs(late.value - np.mean(half - quarter) / (ends[1] - ends[0])))

    def _with_tail(self, rollout: Rollout, kind: Sum) -> Measurement:
        """Episodes that outlast the horizon go on earning, and ending, at their latest rates."""
        sums, left = _sums(rollout, kind), kind.limit - rollout.horizon
        if left <= 0 or not rollout.unfinished.any():
            return self._mean(rollout, sums)
        late = rollout.time >= rollout.horizon // 2
        ends = np.sum(rollout.time == rollout.horizon // 2) - rollout.unfinished.sum()
        fading = kind.gamma * (1 - ends / late.sum())
        steps = left if fading == 1 else (1 - fading**left) / (1 - fading)
        tail = (
            kind.gamma**rollout.horizon
            * kind.paid(rollout.reward[late]).mean()
            * steps
            * rollout.unfinished.mean()
            if steps < math.inf
            else math.inf
        )
        mean = self._mean(rollout, sums)
        # Where episodes can end, how rarely they do is beyond any model.
        if math.isinf(tail) or (
            self._data.log.terminated.any() and abs(tail) > np.abs(sums).mean() / 2
        ):
            return mean._replace(bias=math.inf)
        return mean._replace(value=mean.value + tail, bias=_TAIL_DOUBT * abs(tail))

    def _mean(self, rollout: Rollout, sums: Array) -> Measurement:
        """Each start counts once. Their spread holds the simulation's own noise too."""
        starts, which = np.unique(rollout.starts, return_inverse=True)
        means = np.bincount(which, sums) / np.bincount(which)
        return Measurement(float(means.mean()), self._data.start_terms(means, starts))


def _sums(rollout: Rollout, kind: Sum) -> Array:
    return np.bincount(rollout.episode, kind.weights(rollout.time) * kind.paid(rollout.reward))
