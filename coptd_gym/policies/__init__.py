"""Policies: what to pass as `behavior` and `target`."""

from coptd_gym.policies._actions import ActionIndex as ActionIndex
from coptd_gym.policies._actions import is_countable as is_countable
from coptd_gym.policies._actor import Actor as Actor
from coptd_gym.policies._base import Policy
from coptd_gym.policies._base import UnknownMaskError as UnknownMaskError
from coptd_gym.policies._binding import PolicyLike
from coptd_gym.policies._binding import pair_up as pair_up
from coptd_gym.policies._binding import required_target as required_target
from coptd_gym.policies._choices import Choices as Choices
from coptd_gym.policies._choices import check_support as check_support
from coptd_gym.policies._continuous import INSIDE as INSIDE
from coptd_gym.policies._continuous import Gaussian
from coptd_gym.policies._density_pair import NoRatioError as NoRatioError
from coptd_gym.policies._deterministic import Deterministic
from coptd_gym.policies._discrete import Boltzmann, EpsilonGreedy, Masked, Uniform
from coptd_gym.policies._discrete_pair import DiscretePair as DiscretePair
from coptd_gym.policies._logged import action_space_of as action_space_of
from coptd_gym.policies._logged import in_parts as in_parts
from coptd_gym.policies._logged import logged_ratios as logged_ratios
from coptd_gym.policies._pair import Decisions as Decisions
from coptd_gym.policies._pair import PolicyPair as PolicyPair
from coptd_gym.policies._pair import checked_taken as checked_taken
from coptd_gym.policies._per_row import PerRow
from coptd_gym.policies._sb3 import SB3Policy as SB3Policy
from coptd_gym.policies._sb3 import load_model as load_model
from coptd_gym.policies._sb3 import statistics_beside as statistics_beside

__all__ = [
    "Boltzmann",
    "Deterministic",
    "EpsilonGreedy",
    "Gaussian",
    "Masked",
    "PerRow",
    "Policy",
    "PolicyLike",
    "Uniform",
]
