"""A behavior and a target on one action space: who acts, and with what ratio."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from coptd_gym import _checks, _columns
from coptd_gym._checks import Array
from coptd_gym._errors import SupportError
from coptd_gym._observations import Space
from coptd_gym.policies import _continuous
from coptd_gym.policies._choices import (
    MAX_ACTIONS,
    ActionIndex,
    Choices,
    check_support,
    draw,
    has_log_prob,
    is_countable,
)
from coptd_gym.policies._deterministic import Deterministic
from coptd_gym.policies._discrete import Uniform
from coptd_gym.policies._sb3 import adapted

_NO_BEHAVIOR = "The behavior's probabilities are unknown. Give `behavior` or `behavior_prob`."
_UNIFORMS_AT_ONCE = 256
_WHOLE = (int, np.integer)


# The action, what the environment is given for it, both policies' probabilities, and ρ.
Decision = tuple[Any, Any, float, float, float]


class Decisions(NamedTuple):
    """Actions, their probabilities (or densities) under both policies, and the ratio."""

    action: Any
    behavior_prob: Any
    target_prob: Any
    rho: Any


class PolicyPair:
    """Decides steps. Without an `action` the behavior acts; without a target, ρ is 1."""

    def __init__(self) -> None:
        self.seed(None)

    def seed(self, seed: int | None) -> None:
        # Gymnasium seeds an environment with the bare seed; the key sets this stream apart.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x0FE,)))
        self._uniforms: list[float] = []

    def one(self, obs: Any, mask: Any, action: Any, prob: Any) -> Decision:
        """For one observation."""
        actions = None if action is None else [action]
        found = self.many([obs], None, actions, None if prob is None else [prob])
        action, (prob, target_prob, rho) = found.action[0], (float(each[0]) for each in found[1:])
        return action, self.for_env(action), prob, target_prob, rho

    def many(self, observations: Any, masks: Any, actions: Any, probs: Any) -> Decisions:
        raise NotImplementedError

    def for_env(self, actions: Any) -> Any:
        """The action, or batch of them, that the environment is given."""
        return actions


def _given_probs(probs: Any, actions: Any, discrete: bool) -> Array:
    if actions is None:
        raise ValueError("behavior_prob belongs to an action. Pass the action with it.")
    given = _columns.numbers("behavior_prob", probs)
    if len(given) != len(actions):
        raise ValueError(f"Got {len(given)} behavior_prob for {len(actions)} actions.")
    _columns.check_behavior_prob(given.min(), discrete)
    _columns.check_behavior_prob(given.max(), discrete)
    return given


def _never_taken(action: Any) -> SupportError:
    return SupportError(
        f"The action {action} was taken, but the behavior gives it probability 0. Pass the policy "
        "that really acts as `behavior`, or pass `behavior_prob`."
    )


def checked_taken(probs: Array, actions: Any) -> Array:
    """The behavior's probabilities of the actions taken, none of which may be 0."""
    if not probs.all():
        raise _never_taken(actions[int(np.argmin(probs))])
    return probs


class DiscretePair(PolicyPair):
    def __init__(self, behavior: Any, target: Any, obs_space: Space | None, space: Space) -> None:
        super().__init__()
        self.actions = ActionIndex(space)
        self.behavior, self.target = (
            None if policy is None else Choices(role, policy, self.actions, obs_space)
            for role, policy in (("behavior", behavior), ("target", target))
        )
        self._decisions: dict[Any, Decision] = {}  # by action, where no observation matters
        mu = self.behavior and self.behavior.constant
        pi = self.target.constant if self.target else mu
        if mu and pi:
            check_support([mu], [pi], self.actions, None)
            if isinstance(space, spaces.Discrete):
                possible = (self.actions.action(index) for index in np.flatnonzero(mu).tolist())
                self._decisions = {each: self.one(None, None, each, None) for each in possible}
                self._constant = mu

    def one(self, obs: Any, mask: Any, action: Any, prob: Any) -> Decision:
        if self._decisions and prob is None:
            if action is None:
                return self._decisions[self.actions.action(self._draw(self._constant))]
            if isinstance(action, _WHOLE) and action in self._decisions:
                return self._decisions[action]
        pi = self.target.one(obs, mask) if self.target else None
        if prob is not None:
            if not (type(prob) is float and 0 < prob <= 1 and action is not None):
                prob = float(_given_probs([prob], None if action is None else [action], True)[0])
            index = self.actions.index(action)
        elif self.behavior is None:
            raise ValueError(_NO_BEHAVIOR)
        else:
            mu = self.behavior.one(obs, mask)
            if pi is not None and 0 in mu:
                check_support([mu], [pi], self.actions, [obs])
            if action is None:
                index = self._draw(mu)
                action = self.actions.action(index)
            else:
                index = self.actions.index(action)
            prob = mu[index]
            if prob == 0:
                raise _never_taken(action)
        target_prob = prob if pi is None else pi[index]
        # Gymnasium checks its own integer type much faster than Python's.
        given = self.actions.space.dtype.type(action) if type(action) is int else action  # type: ignore[union-attr]
        return action, given, prob, target_prob, target_prob / prob

    def _draw(self, probs: list[float]) -> int:
        if not self._uniforms:
            self._uniforms = self._rng.random(_UNIFORMS_AT_ONCE).tolist()
        rest = self._uniforms.pop()
        for index, prob in enumerate(probs):
            rest -= prob
            if rest < 0:
                return index
        return probs.index(max(probs))  # rounding left a sliver over

    def many(self, observations: Any, masks: Any, actions: Any, probs: Any) -> Decisions:
        pi = self.target.many(observations, masks) if self.target else None
        rows = np.arange(len(observations))
        if probs is not None:
            probs = _given_probs(probs, actions, True)
            indices = self.actions.indices(actions)
        elif self.behavior is None:
            raise ValueError(_NO_BEHAVIOR)
        else:
            mu = self.behavior.many(observations, masks)
            if pi is not None:
                check_support(mu, pi, self.actions, observations)
            if actions is None:
                actions = self.actions.actions(draw(mu, self._rng.random(len(rows))))
            indices = self.actions.indices(actions)
            probs = checked_taken(mu[rows, indices], actions)
        target_probs = probs if pi is None else pi[rows, indices]
        return Decisions(actions, probs, target_probs, target_probs / probs)


class DensityPair(PolicyPair):
    """For continuous actions, and discrete ones too many to list. Ratios are formed from logs."""

    def __init__(self, behavior: Any, target: Any, space: Space, role: str = "behavior") -> None:
        super().__init__()
        self._role = role
        self.behavior, self.target, self.space = behavior, target, space
        self._bounds = space if isinstance(space, spaces.Box) else None
        if space.shape is None:
            raise ValueError(f"The action space {space} is not supported. Flatten it first.")
        self._shape = space.shape
        for name, policy in ((role, behavior), ("target", target)):
            if not (
                policy is None
                or has_log_prob(policy)
                or isinstance(policy, Uniform | Deterministic)
            ):
                too_many = f"There are over {MAX_ACTIONS} actions, too many to list."
                raise ValueError(
                    f"The {name} needs `sample` and `log_prob` for the actions {space}. "
                    f"{too_many if self._bounds is None else _continuous.NO_DENSITY}"
                )

    def _at(self, policy: Any, observations: Any) -> _continuous.Densities | None:
        if isinstance(policy, _continuous.Gaussian):
            return policy._at(observations, math.prod(self._shape))
        if isinstance(policy, Uniform):
            return _continuous.UniformBox(self.space, len(observations))
        if isinstance(policy, Deterministic):
            return _continuous.PointMasses(policy._function.many(observations))
        if policy is None:
            return None
        return _continuous.UserDensities(policy, observations, self._shape)

    def many(self, observations: Any, masks: Any, actions: Any, probs: Any) -> Decisions:
        pi = self._at(self.target, observations)
        if probs is not None:
            log_mu = np.log(_given_probs(probs, actions, self._bounds is None))
            flat = self._flat(actions)
        elif (mu := self._at(self.behavior, observations)) is None:
            raise ValueError(_NO_BEHAVIOR)
        else:
            self._check_clipped_support(mu, pi)
            if actions is None:
                actions = self._flat(mu.sample(self._rng)).astype(self.space.dtype)
                actions = actions.reshape(-1, *self._shape)
                # An unclipped draw serves any target; a clipped one has the steadier ratio.
                if mu.knows_tails and pi is not None and pi.knows_tails:
                    actions = self.for_env(actions)
            flat = self._flat(actions)
            log_mu = mu.log_prob(flat, self._bounds)
            if log_mu.min() == -np.inf:
                raise _never_taken(actions[int(np.argmin(log_mu))])
        log_pi = log_mu if pi is None else pi.log_prob(flat, self._bounds)
        with np.errstate(over="ignore"):
            found = Decisions(actions, np.exp(log_mu), np.exp(log_pi), np.exp(log_pi - log_mu))
        if not np.isfinite(found.rho).all():
            raise SupportError("A ratio overflows: the behavior all but never takes that action.")
        return found

    def sample(self, observations: Any, rng: np.random.Generator) -> Array:
        """The behavior's actions as flat rows, as the environment would be given them."""
        law = self._at(self.behavior, observations)
        assert law is not None
        flat = self._flat(law.sample(rng))
        return np.asarray(self.for_env(flat.reshape(-1, *self._shape))).reshape(flat.shape)

    def _check_clipped_support(self, mu: Any, pi: Any) -> None:
        if isinstance(mu, _continuous.UniformBox) and isinstance(pi, _continuous.Normals):
            share = pi.share_outside(self.space)  # type: ignore[arg-type]
            if share > 1e-3:
                raise SupportError(
                    f"{share:.1%} of the target's actions are clipped to a bound, where a Uniform "
                    "behavior never lands. Use a wide Gaussian as the behavior."
                )

    def _flat(self, actions: Any) -> Array:
        flat = _checks.finite("action", _checks.floats("action", actions)).reshape(len(actions), -1)
        if flat.shape[1] != math.prod(self._shape):
            raise ValueError(f"The action {actions[0]!r:.80} is not in {self.space}.")
        # In the space's precision, so that a clipped action equals its bound.
        return flat.astype(self.space.dtype)

    def for_env(self, actions: Any) -> Any:
        if self._bounds is None:
            return actions
        return np.clip(actions, self._bounds.low, self._bounds.high).astype(self.space.dtype)


def pair_up(behavior: Any, target: Any, obs_space: Space | None, space: Space) -> PolicyPair:
    if is_countable(space):
        return DiscretePair(behavior, target, obs_space, space)
    return DensityPair(adapted(behavior), adapted(target), space)


def has_density(policy: Any) -> bool:
    return not isinstance(adapted(policy), Deterministic)


def required_target(target: Any) -> Any:
    if target is None:
        raise ValueError("target is missing. Give the policy to evaluate.")
    return target
