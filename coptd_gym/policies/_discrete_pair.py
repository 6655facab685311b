"""A behavior and a target over actions that can be listed."""

from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym._observations import Space
from coptd_gym.policies._actions import ActionIndex
from coptd_gym.policies._choices import Choices, check_support, draw
from coptd_gym.policies._pair import (
    NO_BEHAVIOR,
    Decision,
    Decisions,
    PolicyPair,
    checked_taken,
    given_probs,
    never_taken,
)

_UNIFORMS_AT_ONCE = 256
_WHOLE = (int, np.integer)


class DiscretePair(PolicyPair):
    def __init__(self, behavior: Any, target: Any, obs_space: Space | None, space: Space) -> None:
        super().__init__()
        self.actions, self._whole = ActionIndex(space), np.dtype(space.dtype).type
        self.behavior, self.target = (
            None if policy is None else Choices(role, policy, self.actions, obs_space)
            for role, policy in (("behavior", behavior), ("target", target))
        )
        self.reads_masks = any(
            each and each.source.reads_info for each in (self.behavior, self.target)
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
            if isinstance(action, _WHOLE) and (decision := self._decisions.get(int(action))):
                return decision
        pi = self.target.one(obs, mask) if self.target else None
        if prob is not None:
            if not (type(prob) is float and 0 < prob <= 1 and action is not None):
                prob = float(given_probs([prob], None if action is None else [action], True)[0])
            index = self.actions.index(action)
        elif self.behavior is None:
            raise ValueError(NO_BEHAVIOR)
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
                raise never_taken(action)
        target_prob = prob if pi is None else pi[index]
        # Gymnasium checks its own integer type much faster than Python's.
        given = self._whole(action) if type(action) is int else action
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
            probs = given_probs(probs, actions, True)
            indices = self.actions.indices(actions)
        elif self.behavior is None:
            raise ValueError(NO_BEHAVIOR)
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
