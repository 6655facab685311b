"""One policy on an environment's spaces, asked about whole batches."""

from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import Space
from coptd_gym.policies.actions import ActionIndex, is_countable
from coptd_gym.policies.choices import Choices, draw
from coptd_gym.policies.contexts import Contexts
from coptd_gym.policies.ratios import DensityPair


class Actor:
    """`role` names the policy in errors."""

    def __init__(
        self, role: str, policy: Any, observation_space: Space | None, space: Space
    ) -> None:
        self._role, self._choices = role, None
        self.info_keys: tuple[str, ...] = ()
        self.has_memory = False
        if is_countable(space):
            self._choices = Choices(role, policy, ActionIndex(space), observation_space)
            self.info_keys = self._choices.source.info_keys
            self.has_memory = self._choices.source.has_memory
        else:
            self._pair = DensityPair(policy, None, space, role)

    def probs(self, observations: Any, contexts: Contexts = None) -> Array:
        """The probability of every discrete action."""
        assert self._choices is not None
        return self._choices.many(observations, contexts)

    def sample(
        self, observations: Any, rng: np.random.Generator, contexts: Contexts = None
    ) -> Array:
        """Indices of discrete actions, or flat rows of continuous ones within their bounds."""
        if self._choices is not None:
            return draw(self.probs(observations, contexts), rng.random(len(observations)))
        return self._pair.sample(observations, rng)

    def fingerprint(self, observations: Any, contexts: Contexts = None) -> Array:
        """Numbers that stay the same for as long as the policy does, with a row per observation."""
        if self._choices is not None:
            return self.probs(observations, contexts)
        return self.sample(observations, np.random.default_rng(0))

    def check_is_stateless(self, observations: Any, contexts: Contexts) -> None:
        """Ask about each observation twice, with other ones in between."""
        if self.has_memory or (self._choices is not None and self._choices.source.is_table):
            return
        rows = [*range(len(observations)), *reversed(range(len(observations)))]
        found = [
            self.fingerprint(observations[i : i + 1], contexts and contexts[i : i + 1])
            for i in rows
        ]
        if not np.allclose(found, found[::-1], atol=1e-5):
            raise ValueError(
                f"The {self._role} gave two different answers at one observation. If it keeps a "
                "memory, pass it as Recurrent(step, initial). If it draws its action, return the "
                "probabilities instead. If it is a network with dropout, call its eval() first."
            )
