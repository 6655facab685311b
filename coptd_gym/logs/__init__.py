"""Logs of steps."""

from coptd_gym.logs._transitions import Transition, Transitions
from coptd_gym.logs._transitions import logged_columns as logged_columns

__all__ = ["Transition", "Transitions"]
