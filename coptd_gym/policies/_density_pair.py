"""A behavior and a target over continuous actions, or discrete ones too many to list."""

from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym import _checks, _observations
from coptd_gym._checks import Array
from coptd_gym._errors import SupportError
from coptd_gym._observations import Space
from coptd_gym.policies import _continuous
from coptd_gym.policies._actions import MAX_ACTIONS
from coptd_gym.policies._choices import has_log_prob
from coptd_gym.policies._deterministic import Deterministic
from coptd_gym.policies._discrete import Uniform
from coptd_gym.policies._pair import (
    NO_BEHAVIOR,
    Decision,
    Decisions,
    PolicyPair,
    given_probs,
    never_taken,
)
from coptd_gym.policies._returned import Returned
from coptd_gym.policies._sb3 import adapted


class NoRatioError(SupportError):
    """The policies have no usable importance ratio, which only some methods need."""


class DensityPair(PolicyPair):
    """Ratios are formed from logarithms. A batch of tuple or dict actions is flat."""

    def __init__(self, behavior: Any, target: Any, space: Space, role: str = "behavior") -> None:
        super().__init__()
        self.space, self._role = space, role
        self._low, self._high, is_whole = _observations.flat_bounds(space)
        self._is_discrete = bool(is_whole.all())
        self._shape = self._low.shape if space.shape is None else space.shape
        self._dtype = space.dtype or np.dtype(float)
        self._bounds = space if isinstance(space, spaces.Box) and not self._is_discrete else None
        self.behavior, self.target = (
            self._accepted(role, behavior),
            self._accepted("target", target),
        )

    def _accepted(self, role: str, policy: Any) -> Any:
        policy = adapted(policy)
        if policy is None or has_log_prob(policy) or isinstance(policy, Uniform | Deterministic):
            return policy
        if callable(policy) and not self._is_discrete:
            return Returned(policy)
        too_many = f"There are over {MAX_ACTIONS} actions, too many to list. " * self._is_discrete
        raise ValueError(
            f"{too_many}For the actions {self.space}, the {role} must be Gaussian, Deterministic, "
            f"or have `sample` and `log_prob`; got {policy!r:.60}."
        )

    def require_densities(self, obs: Any) -> None:
        for policy in (self.behavior, self.target):
            if isinstance(policy, Deterministic) or (
                isinstance(policy, Returned) and policy.gives_actions(obs)
            ):
                raise NoRatioError(_continuous.NO_DENSITY)

    def law(self, policy: Any, observations: Any) -> _continuous.Densities:
        if isinstance(policy, _continuous.Gaussian):
            return policy._at(observations, len(self._low))
        if isinstance(policy, Uniform):
            return _continuous.UniformBox(self.space, len(observations))
        if isinstance(policy, Deterministic):
            return _continuous.PointMasses(policy._function.many(observations))
        if isinstance(policy, Returned):
            return policy.at(observations, self.space)
        return _continuous.UserDensities(policy, observations, self.space)

    def one(self, obs: Any, mask: Any, action: Any, prob: Any) -> Decision:
        found = self.many(
            [obs], None, None if action is None else [action], None if prob is None else [prob]
        )
        action, (prob, target_prob, rho) = found.action[0], (float(each[0]) for each in found[1:])
        if self.space.shape is not None:
            return action, self.for_env(action), prob, target_prob, rho
        row = self._flat([action])[0]
        action, given = (
            _observations.restore(self.space, each) for each in (row, self.for_env(row))
        )
        return action, given, prob, target_prob, rho

    def many(self, observations: Any, masks: Any, actions: Any, probs: Any) -> Decisions:
        pi = None if self.target is None else self.law(self.target, observations)
        if probs is not None:
            log_mu = np.log(given_probs(probs, actions, self._is_discrete))
        elif self.behavior is None:
            raise ValueError(NO_BEHAVIOR)
        else:
            mu = self.law(self.behavior, observations)
            self._check_clipped_support(mu, pi)
            if actions is None:
                actions = self._drawn(mu, self._rng).reshape(-1, *self._shape)
                # An unclipped draw serves any target; a clipped one has the steadier ratio.
                if not mu.has_density or (mu.knows_tails and pi is not None and pi.knows_tails):
                    actions = self.for_env(actions)
            log_mu = self._log_prob(mu, actions)
            if log_mu.min() == -np.inf:
                raise never_taken(actions[int(np.argmin(log_mu))])
        log_pi = log_mu if pi is None else self._log_prob(pi, actions)
        with np.errstate(over="ignore"):
            found = Decisions(actions, np.exp(log_mu), np.exp(log_pi), np.exp(log_pi - log_mu))
        if self.needs_ratio and not np.isfinite(found.rho).all():
            raise NoRatioError("A ratio overflows: the behavior all but never takes that action.")
        return found

    def sample(self, observations: Any, rng: np.random.Generator) -> Array:
        """The behavior's actions as flat rows, within their bounds."""
        return np.clip(
            self._drawn(self.law(self.behavior, observations), rng), self._low, self._high
        )

    def for_env(self, actions: Any) -> Any:
        low, high = (each.reshape(self._shape) for each in (self._low, self._high))
        return np.clip(actions, low, high).astype(self._dtype)

    def _log_prob(self, law: _continuous.Densities, actions: Any) -> Array:
        flat = self._flat(actions)
        if law.has_density:
            return law.log_prob(flat, self._bounds)
        if self.needs_ratio:
            raise NoRatioError(_continuous.NO_DENSITY)
        return np.full(len(flat), np.nan)

    def _check_clipped_support(self, mu: Any, pi: Any) -> None:
        is_at_risk = isinstance(mu, _continuous.UniformBox) and isinstance(pi, _continuous.Normals)
        if (
            self.needs_ratio
            and is_at_risk
            and self._bounds
            and (share := pi.share_outside(self._bounds)) > 1e-3
        ):
            raise NoRatioError(
                f"{share:.1%} of the target's actions are clipped to a bound, where a Uniform "
                "behavior never lands. Use a wide Gaussian as the behavior."
            )

    def _drawn(self, law: _continuous.Densities, rng: np.random.Generator) -> Array:
        return self._flat(law.sample(rng), f"The {self._role}'s action")

    def _flat(self, actions: Any, name: str = "The action") -> Array:
        rows = (
            _observations.as_rows(actions) if _observations.is_structured(actions[0]) else actions
        )
        flat = _checks.floats(name, rows).reshape(len(actions), -1)
        if flat.shape[1] != len(self._low):
            raise ValueError(
                f"{name} {actions[0]!r:.80} is not in {self.space}: it has {flat.shape[1]} numbers "
                f"and must have {len(self._low)}."
            )
        if not np.isfinite(flat).all():
            bad = flat[np.argmin(np.isfinite(flat).all(axis=1))]
            raise ValueError(f"{name} {bad} holds NaN or infinity. It must be finite.")
        # In the space's precision, so that a clipped action equals its bound.
        return flat.astype(self._dtype)
