"""The sums that the network learns, and how they stop at a time limit."""

import numpy as np
import scipy

from coptd_gym._core.checks import Array
from coptd_gym.logs.prepared import PreparedLog

_STAGES = 8  # More stages would make the length less random, and the network larger.
_UNLIMITED = 4  # With no time limit, episodes are followed for this many times the longest one.
_LONGEST_FOLLOWED = 20_000  # This bounds the time spent on the behavior's own ratios.
_IMPORTANCE = (1.0, 0.6, 0.1, 0.3)  # Each sum counts so much in training. The last is an outcome's.


class Horizons:
    """An episode is cut into stages of random length, which add up to the time limit on average.

    The network has a head for each stage of each sum. So every logged step teaches the values for
    all times, and the target's episodes may last longer than any logged one. An endless discounted
    sum has a single stage. Rewards and lengths share their state ratios, which come first.

    Attributes:
        sums: The names of the sums.
        rewards: What each logged step adds to each sum.
        heads: For each sum, its value heads in order of time.
        ratios: How many heads the state ratio has.
        ratio_of: For each value head, the ratio head that weights its errors.
        sum_of: For each value head, its sum.
        flow: Head × head. The discount, times the chance of going from one stage to the other.
        entering: Each ratio as an episode starts.
        restart: What every step adds to each ratio.
        usual_ratios: The behavior's own mean ratios, from which training starts.
        importance: How much each value head counts in training.
    """

    def __init__(self, data: PreparedLog, gamma: float) -> None:
        self.sums = ("discounted", "episode", "length", *data.outcomes)
        reward, *outcomes = data.markov.increments.T
        self.rewards = np.column_stack([reward, reward, np.ones(data.steps), *outcomes])
        later = len(self.sums) - 1
        limit = data.time_limit or _UNLIMITED * int(data.lengths.max())
        count = min(_STAGES, limit)
        self._stay = 1 - count / limit
        staged = self._stay * np.eye(count) + (1 - self._stay) * np.eye(count, k=1)
        first = np.ones((1, 1)) if data.horizon is None else staged
        self.flow = scipy.linalg.block_diag(gamma * first, *[staged] * later).astype(np.float32)
        sizes = [len(first), *[count] * later]
        self.sum_of = np.repeat(np.arange(len(self.sums)), sizes)
        self.heads = [np.flatnonzero(self.sum_of == k) for k in range(len(self.sums))]
        self.ratios = len(first) + count
        self.ratio_of = np.concatenate([self.heads[0], *[self.heads[1]] * later])
        self.entering = np.isin(np.arange(self.ratios), (0, len(first))).astype(np.float32)
        # Where no episode ends, the ratio restarts from the behavior's states instead.
        self.restart = self.entering * np.float32((1 - gamma) * (not data.episodes))
        ratio, self.usual_ratios = self.entering, np.full(self.ratios, 1e-3)
        for share in np.bincount(data.time)[:_LONGEST_FOLLOWED] / data.steps:
            self.usual_ratios += share * ratio
            ratio = ratio @ self.flow[: self.ratios, : self.ratios]
        self.usual_ratios += self.entering * (not data.episodes)
        self.importance = np.repeat(
            np.divide([*_IMPORTANCE[:3], *_IMPORTANCE[3:] * len(outcomes)], sizes), sizes
        ).astype(np.float32)

    def staging_error(self, starts: Array) -> float:
        """About how much a sum gains from the random length, given its start value in each stage.

        To second order, that is half the length's variance times the sum's curvature in it.
        """
        if len(starts) < _STAGES:
            return 0.0
        # The curvature is measured short of the limit, where it is larger, so half of it is used.
        return float(self._stay * (starts[0] - 2 * starts[2] + starts[4]) * _STAGES / 16)
