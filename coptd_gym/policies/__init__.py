"""Policies: what to pass as `behavior` and `target`."""

from coptd_gym.policies.actors import PerRow
from coptd_gym.policies.kinds.base import Policy, PolicyLike
from coptd_gym.policies.kinds.contextual import Recurrent, WithInfo
from coptd_gym.policies.kinds.continuous import Deterministic, Gaussian
from coptd_gym.policies.kinds.discrete import Boltzmann, EpsilonGreedy, Masked, Uniform
from coptd_gym.policies.kinds.sb3 import SB3Policy as SB3Policy

__all__ = [
    "Boltzmann",
    "Deterministic",
    "EpsilonGreedy",
    "Gaussian",
    "Masked",
    "PerRow",
    "Policy",
    "PolicyLike",
    "Recurrent",
    "Uniform",
    "WithInfo",
]
