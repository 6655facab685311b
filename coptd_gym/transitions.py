"""The records of `coptd_gym.logs`, under the other name by which they can be imported."""

from coptd_gym.logs.transitions import Transition, Transitions

__all__ = ["Transition", "Transitions"]
