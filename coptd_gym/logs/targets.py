"""What a target would do at each logged observation, and each step's importance ratio ρ."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import restore_all
from coptd_gym.logs.bases import GaussianBasis
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.policies.choices import check_support
from coptd_gym.policies.logged import PerRow, in_parts
from coptd_gym.policies.ratios import Actor, NoRatioError, checked_taken

_LEAST_SHARE = 0.03  # of a uniform probability, where the behavior is estimated
_MAX_ESTIMATED = 128  # actions
_MAX_LISTED = 2**25  # probabilities of every action at every point


class Behavior:
    """What is known of the policy that made the log.

    Attributes:
        actor: The policy itself, if it was given.
        is_estimated: Whether `taken` comes from the log's frequencies.
    """

    def __init__(self, data: PreparedLog, policy: Any) -> None:
        self.policy, self._data = policy, data
        spaces = data.log.observation_space, data.action_space
        self.actor = None if policy is None else Actor("behavior", policy, *spaces)
        self.is_estimated = policy is None and data.log.behavior_prob is None

    @functools.cached_property
    def listed(self) -> "_Listed | None":
        return None if self.actor is None else _Listed(self._data, self.actor)

    @functools.cached_property
    def taken(self) -> Array | None:
        """The probability of each logged discrete action."""
        if self.listed is not None:
            return checked_taken(self.listed.taken, self._data.log.action)
        return _estimated(self._data) if self.is_estimated else self._data.log.behavior_prob


class TargetActions:
    """A target on a log. Each attribute is None where it cannot be had.

    Attributes:
        actor: Draws the target's actions at any observation.
        taken: Its probability of each logged discrete action.
        probs: Its probability of every action at every point.
        rho: Each step's importance ratio.
    """

    def __init__(
        self, data: PreparedLog, policy: Any, behavior: Behavior, logged_rho: Array | None = None
    ) -> None:
        """`logged_rho` is the last resort, where the behavior has no known density."""
        self.behavior, log = behavior, data.log
        self.actor: Actor | None = None
        self.taken: Array | None = None
        self.rho: Array | None = None
        self._listed: _Listed | _Rows | None = None
        if isinstance(policy, PerRow):
            self._listed = _Rows(data, policy)
        else:
            self.actor = Actor("target", policy, log.observation_space, data.action_space)
            if data.actions:
                self._listed = _Listed(data, self.actor)
            else:  # a faulty policy should not wait for a model to be trained
                some = restore_all(log.observation_space, log.obs[:: 1 + data.steps // 500])
                self.actor.sample(some, np.random.default_rng(0))
        if self._listed is not None:
            self.taken = self._listed.taken
            self._check_support(data)
            self.rho = None if behavior.taken is None else self.taken / behavior.taken
        elif behavior.is_estimated:
            self.rho = logged_rho
        else:
            described = dataclasses.replace(log, action_space=data.action_space)
            with contextlib.suppress(NoRatioError):
                self.rho = described.for_target(policy, behavior.policy).rho

    @functools.cached_property
    def probs(self) -> Array | None:
        return None if self._listed is None else self._listed.everywhere()

    def probs_at(self, points: Array | slice) -> Array:
        assert self._listed is not None
        return self._listed.at(points)

    def rho_is_plausible(self) -> bool:
        """ρ averages 1 if the behavior's probabilities are right and it covers the target."""
        rho = self.rho
        if rho is None or (self.behavior.is_estimated and self.taken is not None):
            return True
        return bool(abs(rho.mean() - 1) <= 5 * rho.std() / np.sqrt(len(rho)) + 1e-4 + 3 / len(rho))

    def _check_support(self, data: PreparedLog) -> None:
        own = self.behavior.listed
        if own is not None and own.has_zeros and data.actions is not None:
            for part in _parts(data, data.steps):
                check_support(
                    own.at(part), self.probs_at(part), data.actions, data.observations[part]
                )


def _parts(data: PreparedLog, count: int) -> list[slice]:
    assert data.actions is not None
    return in_parts(count, data.actions.n)


class _Listed:
    """A policy's probabilities on a log. It is asked once for each state, if they can be kept."""

    def __init__(self, data: PreparedLog, actor: Actor) -> None:
        assert data.actions is not None and data.action is not None
        self._data, self._actor = data, actor
        self._fits = len(data.points) * data.actions.n <= _MAX_LISTED
        asked = np.arange(len(data.points)) if data.states is None else data.state_examples
        self._row = asked if data.states is None else data.states
        self._table: Array | None = None
        if len(asked) * data.actions.n <= _MAX_LISTED:
            self._table = np.concatenate(
                [self._ask(asked[part]) for part in _parts(data, len(asked))]
            )
            self.taken = self._table[self._row[: data.steps], data.action]
        else:
            self.taken = np.concatenate(
                [
                    np.take_along_axis(self.at(part), data.action[part, None], axis=1)[:, 0]
                    for part in _parts(data, data.steps)
                ]
            )
        self.has_zeros = self._table is None or not self._table.all()

    def at(self, points: Array | slice) -> Array:
        return self._ask(points) if self._table is None else self._table[self._row[points]]

    def everywhere(self) -> Array | None:
        return self.at(slice(None)) if self._fits else None

    def _ask(self, points: Array | slice) -> Array:
        rows, space = self._data.observations[points], self._data.log.observation_space
        is_numbered = self._data.states is not None and rows.size == len(rows)
        if space is None and is_numbered and not (rows % 1).any():
            rows = rows.reshape(-1).astype(np.int64)  # state numbers from a column of floats
        return self._actor.probs(restore_all(space, rows))


class _Rows:
    """Probabilities that were given for the log's own rows."""

    def __init__(self, data: PreparedLog, policy: PerRow) -> None:
        self._matrix = policy.for_log(data.steps, data.actions)[data.order]
        self._covers_points = len(data.points) == data.steps
        self.taken = self._matrix[np.arange(data.steps), data.action]

    def at(self, points: Array | slice) -> Array:
        return np.asarray(self._matrix[points])

    def everywhere(self) -> Array | None:
        return self._matrix if self._covers_points else None


def _estimated(data: PreparedLog) -> Array | None:
    """Each taken action's frequency in its state, or smoothed over nearby observations."""
    assert data.actions is not None and data.action is not None
    action, n_actions = data.action, data.actions.n
    if data.states is not None:
        state = data.states[: data.steps]
        pair = np.unique(state * n_actions + action, return_inverse=True)[1]
        return np.asarray(np.bincount(pair)[pair] / np.bincount(state)[state])
    if n_actions > _MAX_ESTIMATED:
        return None
    basis = GaussianBasis(data.scaled, data.steps, min(200, 1 + data.steps // 100), 1.5)
    gram, counts = np.eye(basis.size) * 1e-3, np.zeros((basis.size, n_actions))
    for part in data.parts():
        rows = basis(part)
        gram += rows.T @ rows
        counts += rows.T @ (action[part, None] == np.arange(n_actions))
    weights, mu = np.linalg.solve(gram, counts), np.empty(data.steps)
    for part in data.parts():
        shares = np.maximum(basis(part) @ weights, _LEAST_SHARE / n_actions)
        mu[part] = shares[np.arange(len(shares)), action[part]] / shares.sum(axis=1)
    return mu
