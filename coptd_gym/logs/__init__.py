"""Logs of steps: the records, reading tables, and deciding where episodes end."""

from coptd_gym.logs.readers.reading import read_log
from coptd_gym.logs.transitions import Transition, Transitions

__all__ = ["Transition", "Transitions", "read_log"]
