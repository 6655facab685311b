"""Success at an episode's last step, in the forms that methods can learn from.

Where the time limit cuts an episode, its success is a function φ of the last state and no reward of
a step. The differences φ(s′) − φ(s) are one, and they add up to the last φ less the first.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from coptd_gym._core.checks import Array
from coptd_gym.logs.outcomes import SUCCESS

_NEIGHBOURS = 5  # φ is the mean over this many of the nearest states at which it is known.
_KNOWN = 5000  # At most this many such states are searched.


class MarkovSignals(NamedTuple):
    """Each has a column for the reward and for every outcome.

    Attributes:
        increments: What each step adds, as a function of that step alone.
        levels: The same, but success is what it would be if the episode stopped there.
        starts: What the increments' sum lacks.
        doubt: The bias to allow for, where φ had to be filled in.
        final: The column of success, if `levels` differs from `increments`.
    """

    increments: Array
    levels: Array
    starts: Array
    doubt: Array
    final: int | None = None


def markov_signals(data: Any) -> MarkovSignals:
    log, nothing = data.log, np.zeros(data.signals.shape[1])
    success = log.outcomes[SUCCESS]
    if not success[~log.terminated].any() or not data.episodes:
        return MarkovSignals(data.signals, data.signals, nothing, nothing)
    column, is_cut = 1 + list(log.outcomes).index(SUCCESS), log.truncated & ~log.terminated
    is_dense = success[~data.ended].any()
    known = np.flatnonzero(~log.terminated if is_dense else is_cut)
    some = known[:: 1 + len(known) // _KNOWN]
    if data.states is not None:
        states = data.states[data.after[known]]
        counts, sums = (
            np.bincount(states, each, data.states.max() + 1) for each in (None, success[known])
        )
        phi = ((sums + 1e-9 * success[known].mean()) / (counts + 1e-9))[data.states]
    elif data.is_rich:
        phi = np.full(len(data.points), success[known].mean())
    else:
        tree = scipy.spatial.KDTree(data.scaled[data.after[some]])
        count = min(_NEIGHBOURS, len(some))
        phi = success[some][tree.query(data.scaled, [*range(1, count + 1)], eps=1)[1]].mean(axis=1)
    starts, doubt = nothing.copy(), nothing.copy()
    if is_dense:
        phi[data.after[known]] = success[known]
    else:
        doubt[column] = (
            np.abs(phi[data.after[known]] - success[known]).mean() * len(known) / data.episodes
        )
    increments, levels = data.signals.copy(), data.signals.copy()
    levels[:, column] = np.where(data.ended, success, phi[data.after])
    increments[:, column] = levels[:, column] - phi[: data.steps]
    starts[column] = phi[data.resets].mean()
    return MarkovSignals(increments, levels, starts, doubt, column)
