"""Minari datasets as logs."""

from coptd_gym.logs.readers.minari import from_minari

__all__ = ["from_minari"]
