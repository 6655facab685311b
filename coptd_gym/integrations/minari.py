"""Minari datasets as logs."""

from coptd_gym.sources import from_minari

__all__ = ["from_minari"]
