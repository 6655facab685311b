"""What is in doubt where the end of an episode pays or costs much, as a landing or a crash does."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.linalg import squared_distances
from coptd_gym.evaluation.methods.model.simulator import Rollout
from coptd_gym.evaluation.methods.model.totals import Sum
from coptd_gym.logs.prepared import PreparedLog

_COMPARED = 3000  # At most so many ends are compared with each other.
_HELD_OUT = 10  # Logged ends are compared with the rest, one of so many parts at a time.


class LoggedEnds:
    """The log's terminations.

    Args:
        data: The log.
        rows: The steps that terminate.
        pairs: Their coded states and actions.
        missed: For each, the chance that the model goes on instead.
    """

    def __init__(self, data: PreparedLog, rows: Array, pairs: Array, missed: Array) -> None:
        self._time, self._missed = data.time[rows], missed
        self._pairs = pairs[:: 1 + len(pairs) // _COMPARED]
        changes = np.diff(data.log.reward, prepend=0.0)
        # Where rewards are noisy, an end differs from the step before as any other step does.
        self._surplus, self._usual = changes[rows], changes[~data.log.terminated & (data.time > 0)]

    def unforeseen(self, kind: Sum, share_unended: float) -> list[float]:
        """What bad ends and good ends could add to a total, if the model fails to predict them.

        Where ends are hard to predict, simulated episodes that never end may be the model's fault.
        """
        found = [0.0, 0.0]
        for side, sign in enumerate((-1, 1)):
            chosen = sign * self._surplus > 0
            if chosen.any() and not kind.counts_steps:
                usual = _upper_quartile(sign * self._usual[sign * self._usual > 0])
                worth = np.maximum(sign * self._surplus[chosen] - usual, 0)
                doubt = min(1.0, 2 * share_unended) * min(1.0, 2 * self._missed[chosen].mean())
                found[side] = (
                    sign * doubt * _upper_quartile(worth * kind.weights(self._time[chosen]))
                )
        # A log that has only bad ends cannot rule out good ones, nor the reverse.
        return [found[0] or -found[1], found[1] or -found[0]]

    def strange(self, rollout: Rollout, kinds: dict[str, Sum]) -> dict[str, float]:
        """For each total, what is paid at simulated ends that are unlike 99% of the logged ones.

        A landing that is a little faster than any logged one may be a crash. It is one step among
        many, so the share of all steps that are new does not show it.
        """
        pay = _upper_quartile(np.abs(self._surplus)) - _upper_quartile(np.abs(self._usual))
        last = np.zeros(len(rollout.starts), int)
        np.maximum.at(last, rollout.episode, np.arange(len(rollout.episode)))
        last = last[~rollout.unfinished]
        if pay <= 0 or len(self._pairs) < 2 or not len(last):
            return dict.fromkeys(kinds, 0.0)
        is_strange = squared_distances(rollout.pairs[last], self._pairs) > self._far()
        stake = pay * is_strange / len(rollout.starts)
        return {
            name: 0.0 if kind.counts_steps else float(stake @ kind.weights(rollout.time[last]))
            for name, kind in kinds.items()
        }

    def _far(self) -> float:
        part = np.arange(len(self._pairs)) % _HELD_OUT
        distances = [
            squared_distances(self._pairs[part == each], self._pairs[part != each])
            for each in np.unique(part)
        ]
        return float(np.quantile(np.concatenate(distances), 0.99))


def _upper_quartile(numbers: Array) -> float:
    return float(np.quantile(numbers, 0.75)) if len(numbers) else 0.0
