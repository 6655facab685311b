"""A short cut from a wrapper to built-in agents, for steps that need no second look."""

import math
import struct
from typing import Any

import numpy as np

from coptd_gym.agents._intake._base import HELD_BYTES, BuiltinAgent
from coptd_gym.agents._intake._steps import packer

_WHOLE = (int, np.int64)


def is_builtin_agent(estimator: Any) -> bool:
    """Whether its `update` is ours, and not one that a subclass or a patch put in its place."""
    return getattr(estimator.update, "__func__", None) is BuiltinAgent.update


class Lane:
    """Checks a step once and hands the same bytes to every agent, with no calls in between."""

    def __init__(self, estimators: dict[str, Any]) -> None:
        self.estimators = dict(estimators)
        self._agents: list[BuiltinAgent] = list(estimators.values())
        shape = self._agents[0]._shape or ()
        self._is_state, self._pack = shape == (), packer(math.prod(shape))
        self._needs_prob = any(agent._needs_prob for agent in self._agents)
        self._low = max(agent._lowest_state for agent in self._agents)
        self._high = min(agent._highest_state for agent in self._agents)

    def carry(
        self,
        obs: Any,
        reward: Any,
        next_obs: Any,
        terminated: Any,
        truncated: Any,
        rho: float,
        first: bool,
        prob: float,
    ) -> bool:
        """False, with nothing changed, if the step must take the full checks instead."""
        if self._needs_prob and not prob * max(rho, 1.0) <= 1:
            return False
        try:
            if not self._is_state:
                numbers = obs.tolist() + next_obs.tolist()
            elif type(obs) in _WHOLE and type(next_obs) in _WHOLE:
                numbers = [obs, next_obs]
                if not (self._low <= obs <= self._high and self._low <= next_obs <= self._high):
                    return False
            else:
                return False
            data = self._pack(reward, rho, terminated, truncated, first, 0.0, prob, *numbers)
            if not math.isfinite(sum(numbers, rho + reward)):
                return False
        except (AttributeError, TypeError, struct.error):
            return False
        for agent in self._agents:
            agent._held += data
            if len(agent._held) >= HELD_BYTES:
                agent._run_held()
        return True


def open_lane(estimators: dict[str, Any]) -> Lane | None:
    """A lane for agents that have just taken a step of stream 0, if all of them can use one."""
    for agent in estimators.values():
        if not (is_builtin_agent(agent) and agent._holds_steps) or agent._own_features:
            return None
        if agent._shape != () and (len(agent._shape) > 1 or agent._highest_state < math.inf):
            return None
    return Lane(estimators) if estimators else None
