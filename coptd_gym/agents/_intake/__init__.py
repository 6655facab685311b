"""Taking steps in: checks, buffering and checkpoints."""

from coptd_gym.agents._intake._base import BuiltinAgent as BuiltinAgent
from coptd_gym.agents._intake._checkpoint import CHECKPOINT_VERSION as CHECKPOINT_VERSION
from coptd_gym.agents._intake._checkpoint import with_arrays as with_arrays
from coptd_gym.agents._intake._inputs import Feed as Feed
from coptd_gym.agents._intake._inputs import Inputs as Inputs
from coptd_gym.agents._intake._inputs import require_nonnegative as require_nonnegative
from coptd_gym.agents._intake._lane import is_builtin_agent as is_builtin_agent
from coptd_gym.agents._intake._lane import open_lane as open_lane
from coptd_gym.agents._intake._schedules import Decay as Decay
from coptd_gym.agents._intake._schedules import StepSize as StepSize
from coptd_gym.agents._intake._schedules import checked_step_size as checked_step_size
from coptd_gym.agents._intake._schedules import step_size_feed as step_size_feed
from coptd_gym.agents._intake._steps import Block as Block
from coptd_gym.agents._intake._steps import pack as pack
