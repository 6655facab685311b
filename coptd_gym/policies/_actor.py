"""One policy on an environment's spaces, asked about whole batches."""

from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._observations import Space
from coptd_gym.policies._actions import ActionIndex, is_countable
from coptd_gym.policies._choices import Choices, draw
from coptd_gym.policies._density_pair import DensityPair


class Actor:
    """`role` names the policy in errors."""

    def __init__(
        self, role: str, policy: Any, observation_space: Space | None, space: Space
    ) -> None:
        self._choices: Choices | None = None
        if is_countable(space):
            self._choices = Choices(role, policy, ActionIndex(space), observation_space)
        else:
            self._pair = DensityPair(policy, None, space, role)

    def probs(self, observations: Any) -> Array:
        """Of every discrete action."""
        assert self._choices is not None
        return self._choices.many(observations)

    def sample(self, observations: Any, rng: np.random.Generator) -> Array:
        """Indices of discrete actions; flat rows of continuous ones, within their bounds."""
        if self._choices is not None:
            return draw(self.probs(observations), rng.random(len(observations)))
        return self._pair.sample(observations, rng)
