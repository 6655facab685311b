"""Which steps are averaged together, and how much each counts.

Counting a state and action apart removes the noise of sampling actions, but is biased where the
action could as well have gone unseen. So given the behavior's probabilities, a state's rare actions
share one cell, in which steps are weighted by ρ.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import TargetActions
from coptd_gym.policies.logged import in_parts

_EXPECTED = 3.0  # times that an action must be expected in a state, to be counted apart
_ALL = 1 - 1e-9


class Cells(NamedTuple):
    cell: Array  # of each step
    share: Array  # each step's weight within its cell
    choice: Array  # the target's weight for each cell within its state
    missing: Array  # by state: the target's probability that the log cannot speak for
    is_weighted: bool = False  # by logged ratios, which make up for unseen actions on average


class Pairs:
    """The states and actions that were seen together."""

    def __init__(self, data: PreparedLog) -> None:
        assert data.states is not None and data.action is not None
        self.state, self.n_states = data.states[: data.steps], int(data.states.max()) + 1
        self.pair = numbered(self.state, data.action)
        self.counts = np.bincount(self.pair).astype(float)
        self.own_state = self.of_pairs(self.state)
        self.visits = self.by_state(self.counts)

    def of_pairs(self, values: Array) -> Array:
        """For each pair, the value at one of its steps."""
        found = np.empty(len(self.counts), values.dtype)
        found[self.pair] = values
        return found

    def by_state(self, values: Array) -> Array:
        return np.bincount(self.own_state, values, self.n_states)

    def state_mean(self, values: Array) -> Array:
        return np.asarray(
            np.bincount(self.state, values, self.n_states) / np.maximum(self.visits, 1)
        )


def behavior_cells(pairs: Pairs) -> Cells:
    return _cells(
        pairs.state, np.ones(len(pairs.state)), np.ones(len(pairs.state)), np.zeros(pairs.n_states)
    )


def target_cells(data: PreparedLog, pairs: Pairs, target: TargetActions) -> Cells:
    taken, rho, mu = target.taken, target.rho, target.behavior.taken
    assert taken is not None and rho is not None and mu is not None
    if target.actor is None:  # given row by row, so it may differ within a state
        return _cells(pairs.state, rho, np.ones(data.steps), 1.0 * (pairs.state_mean(rho) == 0))
    wanted = pairs.of_pairs(taken)
    unseen = np.where(pairs.by_state(wanted) > _ALL, 0, 1 - pairs.by_state(wanted))
    if target.behavior.is_estimated or not target.rho_is_plausible():
        choice = np.where(unseen[pairs.own_state] < 1, wanted, pairs.counts)
        missing = _beyond_chance(data, pairs, target, unseen)
        return _cells(pairs.pair, np.ones(data.steps), choice[pairs.pair], missing)
    # A harmonic mean, since the behavior may have drifted.
    chance = pairs.counts / np.bincount(pairs.pair, 1 / mu)
    is_common = pairs.visits[pairs.own_state] * chance >= _EXPECTED
    rest = 1 - pairs.by_state(wanted * is_common)
    rest_is_seen = pairs.visits * (1 - pairs.by_state(chance * is_common)) >= _EXPECTED
    rest_is_seen &= pairs.by_state(wanted * ~is_common) > 0
    is_common &= (rest_is_seen | (rest < 1 - _ALL))[pairs.own_state] & (unseen < 1)[pairs.own_state]
    rest = np.maximum(1 - pairs.by_state(wanted * is_common), 0)
    apart = is_common[pairs.pair]
    cell = np.where(apart, pairs.n_states + pairs.pair, pairs.state)
    # What the behavior leaves unseen by chance is no gap, so only the policies' distance counts.
    distance = np.where(pairs.visits > 0, pairs.state_mean(np.maximum(1 - rho, 0)), 1)
    choices, missing = np.where(apart, taken, rest[pairs.state]), np.minimum(unseen, distance)
    return _cells(cell, rho, choices, missing)._replace(is_weighted=True)


def _cells(keys: Array, weights: Array, choices: Array, missing: Array) -> Cells:
    """Where the target takes none of a cell's actions, they all stand in alike."""
    cell = numbered(keys)
    weights = np.where(np.bincount(cell, weights)[cell] > 0, weights, 1.0)
    choice = np.empty(cell.max() + 1)
    choice[cell] = choices
    return Cells(cell, weights / np.bincount(cell, weights)[cell], choice, missing)


def _beyond_chance(data: PreparedLog, pairs: Pairs, target: TargetActions, unseen: Array) -> Array:
    """The unseen probability less what the behavior itself would have. It averages 0 if they agree.

    The behavior's is the share of actions seen once (Good and Turing). That excuses the target only
    as far as it gives the logged actions the probability that it would give its own.
    """
    assert data.actions is not None and target.taken is not None
    parts = in_parts(pairs.n_states, data.actions.n)
    own = np.concatenate(
        [(target.probs_at(data.state_examples[part]) ** 2).sum(axis=1) for part in parts]
    )
    likeness = pairs.state_mean(target.taken) / own
    by_chance = pairs.by_state(pairs.counts == 1) / np.maximum(pairs.visits, 1)
    return np.asarray(np.maximum(unseen - by_chance * likeness, -unseen))
