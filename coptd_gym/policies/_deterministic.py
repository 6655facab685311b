"""Policies that always take the same action at an observation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym.policies._base import Policy, StateFunction


class Deterministic(Policy):
    """A policy whose action is `fn(obs)`, discrete or continuous.

    >>> Deterministic(lambda obs: -2 * obs[:1]).sample(np.array([0.5, 0.0]))
    array([-1.])

    Continuous actions have no density, so `evaluate` judges such a target with its learned model,
    and the online agents cannot.

    Args:
        fn: from an observation to the action. If it answers a batch as it answers each
            observation, it is given whole batches.

    Raises:
        ValueError: if `fn` is not a function.
    """

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        if not callable(fn):
            raise ValueError(f"fn must be a function from obs to the action, got {fn!r:.80}.")
        self.fn = fn
        self._function = StateFunction(fn)

    def sample(self, obs: Any, rng: np.random.Generator | None = None) -> Any:
        """The action at one observation.

        >>> import coptd_gym as cg
        >>> cg.Deterministic(lambda obs: -2 * obs).sample(0.25)
        -0.5

        Args:
            obs: as the environment gives it.
            rng: not used; other policies take one.
        """
        return self._function(obs)
