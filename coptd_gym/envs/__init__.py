"""Environments. Importing the package registers them as `coptd_gym/<name>-v0`."""

import gymnasium as gym

from coptd_gym.envs._cartpole21 import CartPole21
from coptd_gym.envs._finite import FiniteMDP
from coptd_gym.envs._inspect import Env as Env
from coptd_gym.envs._inspect import creator_of as creator_of
from coptd_gym.envs._inspect import declared_limit as declared_limit
from coptd_gym.envs._inspect import drifting_wrappers as drifting_wrappers
from coptd_gym.envs._inspect import follows_table as follows_table
from coptd_gym.envs._inspect import has_table as has_table
from coptd_gym.envs._inspect import layers as layers
from coptd_gym.envs._inspect import make_env as make_env
from coptd_gym.envs._inspect import mask_reader as mask_reader
from coptd_gym.envs._inspect import outcomes_of as outcomes_of
from coptd_gym.envs._inspect import resets_itself as resets_itself
from coptd_gym.envs._inspect import step_changer as step_changer
from coptd_gym.envs._outcomes import Outcomes as Outcomes
from coptd_gym.envs._outcomes import start_distribution as start_distribution
from coptd_gym.envs._tasks import Baird, Chain, Collision, RandomMDP
from coptd_gym.envs._window import open_window as open_window

__all__ = ["Baird", "CartPole21", "Chain", "Collision", "FiniteMDP", "RandomMDP"]

for _name in ("Chain", "RandomMDP", "Baird", "Collision"):
    gym.register(f"coptd_gym/{_name}-v0", f"coptd_gym.envs:{_name}")
gym.register("coptd_gym/CartPole21-v0", "coptd_gym.envs:CartPole21", max_episode_steps=500)
