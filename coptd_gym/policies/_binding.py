"""What is accepted as a policy, and binding two to an environment's spaces."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._observations import Space
from coptd_gym.policies._actions import is_countable
from coptd_gym.policies._base import Policy
from coptd_gym.policies._density_pair import DensityPair
from coptd_gym.policies._discrete_pair import DiscretePair
from coptd_gym.policies._pair import PolicyPair


class _HasProbs(Protocol):
    def probs(self, obs: Any, /) -> Any: ...


class _HasDensity(Protocol):
    def sample(self, obs: Any, rng: np.random.Generator, /) -> Any: ...
    def log_prob(self, obs: Any, action: Any, /) -> Any: ...


class TrainedModel(Protocol):
    """A Stable-Baselines3 model, or its `policy`."""

    def predict(self, observation: Any) -> Any: ...


PolicyLike: TypeAlias = (
    Policy
    | Callable[[Any], Any]
    | ArrayLike
    | Mapping[Any, Any]
    | _HasProbs
    | _HasDensity
    | TrainedModel
)
"""A probability vector, a states × actions table, an action's name, a dict of action → probability,
a function of the observation, a `Policy`, or a Stable-Baselines3 model."""


def pair_up(behavior: Any, target: Any, obs_space: Space | None, space: Space) -> PolicyPair:
    if is_countable(space):
        return DiscretePair(behavior, target, obs_space, space)
    return DensityPair(behavior, target, space)


def required_target(target: Any) -> Any:
    if target is None:
        raise ValueError("target is missing. Give the policy to evaluate.")
    return target
