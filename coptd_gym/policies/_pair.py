"""A behavior and a target on one action space: who acts, and with what ratio."""

from typing import Any, NamedTuple

import numpy as np

from coptd_gym import _columns
from coptd_gym._checks import Array
from coptd_gym._errors import SupportError

NO_BEHAVIOR = "The behavior's probabilities are unknown. Give `behavior` or `behavior_prob`."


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

    reads_masks = False  # whether a policy needs the environment's action masks
    needs_ratio = True  # if not, ρ is NaN where a policy has no density

    def __init__(self) -> None:
        self.seed(None)

    def seed(self, seed: int | None) -> None:
        # Gymnasium seeds an environment with the bare seed; the key sets this stream apart.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x0FE,)))
        self._uniforms: list[float] = []

    def one(self, obs: Any, mask: Any, action: Any, prob: Any) -> Decision:
        """For one observation."""
        raise NotImplementedError

    def many(self, observations: Any, masks: Any, actions: Any, probs: Any) -> Decisions:
        raise NotImplementedError

    def require_densities(self, obs: Any) -> None:
        """Refuse policies that have no importance ratio. A function is tried on `obs`."""

    def for_env(self, actions: Any) -> Any:
        """The action, or batch of them, that the environment is given."""
        return actions


def given_probs(probs: Any, actions: Any, discrete: bool) -> Array:
    if actions is None:
        raise ValueError("behavior_prob belongs to an action. Pass the action with it.")
    given = _columns.numbers("behavior_prob", probs)
    if len(given) != len(actions):
        raise ValueError(f"Got {len(given)} behavior_prob for {len(actions)} actions.")
    _columns.check_behavior_prob(given.min(), discrete)
    _columns.check_behavior_prob(given.max(), discrete)
    return given


def never_taken(action: Any) -> SupportError:
    return SupportError(
        f"The action {action} was taken, but the behavior gives it probability 0. Pass the policy "
        "that really acts as `behavior`, or pass `behavior_prob`."
    )


def checked_taken(probs: Array, actions: Any) -> Array:
    """The behavior's probabilities of the actions taken, none of which may be 0."""
    if not probs.all():
        raise never_taken(actions[int(np.argmin(probs))])
    return probs
