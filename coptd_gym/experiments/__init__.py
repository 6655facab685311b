"""Problem and agent files, and sweeps over them."""

from coptd_gym.experiments._agent_spec import AgentSpec
from coptd_gym.experiments._feature_specs import FeatureBuilder as FeatureBuilder
from coptd_gym.experiments._files import is_data_file as is_data_file
from coptd_gym.experiments._files import is_reference as is_reference
from coptd_gym.experiments._online import OnlineRun as OnlineRun
from coptd_gym.experiments._online import run_online as run_online
from coptd_gym.experiments._online_plots import run_figure as run_figure
from coptd_gym.experiments._problem import Problem
from coptd_gym.experiments._results import SweepResult
from coptd_gym.experiments._rollout import frames as frames
from coptd_gym.experiments._sweep import sweep

__all__ = ["AgentSpec", "Problem", "SweepResult", "sweep"]
