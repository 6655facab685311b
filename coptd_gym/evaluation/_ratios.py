"""What the target would do at each logged observation, and each step's ratio ρ."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._observations import Space
from coptd_gym.evaluation._bases import RadialBasis, standardized
from coptd_gym.evaluation._data import Data
from coptd_gym.policies._choices import check_support
from coptd_gym.policies._logged import in_parts, policy_inputs
from coptd_gym.policies._pair import DiscretePair, checked_taken, pair_up

_LEAST_SHARE = 0.03  # of a uniform probability, where the behavior is estimated
_MAX_ESTIMATED = 128  # actions
_MAX_LISTED = 2**25  # probabilities of every action at every point


class Ratios(NamedTuple):
    """`probs` and `action` are None where actions cannot be listed."""

    rho: Array
    probs: Array | None  # the target's, points × actions
    action: Array | None
    estimated: bool  # whether the behavior's probabilities come from the log's frequencies


def ratios_for(data: Data, target: Any, behavior: Any, space: Space, trust_rho: bool) -> Ratios:
    """`trust_rho` allows the log's own `rho` as a last resort; it can be for one target only."""
    log = data.log
    pair = pair_up(behavior, target, log.observation_space, space)
    known = behavior is not None or log.behavior_prob is not None
    if not isinstance(pair, DiscretePair) or (known and pair.actions.n * data.steps > _MAX_LISTED):
        if not known and trust_rho and log.rho is not None:
            return Ratios(log.rho, None, None, False)
        rho = dataclasses.replace(log, action_space=space).for_target(target, behavior).rho
        assert rho is not None
        return Ratios(rho, None, None, False)
    assert pair.target is not None
    _checks.fits_in_memory(
        "The policy's probabilities", 64 * pair.actions.n * data.steps, "Use a shorter log."
    )
    action = pair.actions.indices(log.action)
    probs = _at_points(data, pair.target)
    if pair.behavior is not None:
        own = _at_points(data, pair.behavior)
        check_support(own[: data.steps], probs[: data.steps], pair.actions, data.points)
        mu = checked_taken(own[np.arange(data.steps), action], log.action)
    elif log.behavior_prob is not None:
        mu = log.behavior_prob
    else:
        mu = _estimated_behavior(data, action, pair.actions.n)
    return Ratios(probs[np.arange(data.steps), action] / mu, probs, action, not known)


def _at_points(data: Data, policy: Any) -> Array:
    points, states, space = data.points, data.states, data.log.observation_space
    if states is not None:  # ask once for each state
        points = data.one_point_per_state()
        if space is None and points.size == len(points) and not (points % 1).any():
            points = points.reshape(-1).astype(np.int64)  # state numbers from a column of floats
    parts = in_parts(len(points))
    probs = np.concatenate([policy.many(policy_inputs(space, points[part])) for part in parts])
    return probs if states is None else probs[states]


def _estimated_behavior(data: Data, action: Array, n_actions: int) -> Array:
    """Each taken action's frequency in its state, or smoothed over nearby observations."""
    if data.states is not None:
        state = data.states[: data.steps]
        pair = np.unique(state * n_actions + action, return_inverse=True)[1]
        return np.asarray(np.bincount(pair)[pair] / np.bincount(state)[state])
    if n_actions > _MAX_ESTIMATED:
        raise ValueError(
            f"With continuous states the behavior can be estimated for up to {_MAX_ESTIMATED} "
            f"actions, and there are {n_actions}. Give `behavior` or `behavior_prob`."
        )
    basis = RadialBasis(standardized(data), data.steps, min(200, 1 + data.steps // 100), 1.5)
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
