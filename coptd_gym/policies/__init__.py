"""Policies: what to pass as `behavior` and `target`."""

from coptd_gym.policies._base import Policy
from coptd_gym.policies._continuous import Gaussian
from coptd_gym.policies._discrete import Boltzmann, EpsilonGreedy, Masked, Uniform

__all__ = ["Boltzmann", "EpsilonGreedy", "Gaussian", "Masked", "Policy", "Uniform"]
