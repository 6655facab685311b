"""Problem and agent files, and sweeps over them."""

from coptd_gym.experiments._agent_spec import AGENT_KINDS as AGENT_KINDS
from coptd_gym.experiments._agent_spec import AgentSpec
from coptd_gym.experiments._feature_specs import FEATURE_KINDS as FEATURE_KINDS
from coptd_gym.experiments._feature_specs import FeatureBuilder as FeatureBuilder
from coptd_gym.experiments._files import shipped_files as shipped_files
from coptd_gym.experiments._online import OnlineRun as OnlineRun
from coptd_gym.experiments._online import run_online as run_online
from coptd_gym.experiments._pictures import plot_run as plot_run
from coptd_gym.experiments._pictures import rollout_frames as rollout_frames
from coptd_gym.experiments._problem import Problem
from coptd_gym.experiments._references import is_reference as is_reference
from coptd_gym.experiments._references import is_users as is_users
from coptd_gym.experiments._references import names_a_path as names_a_path
from coptd_gym.experiments._results import SweepResult
from coptd_gym.experiments._sweep import sweep

__all__ = ["AgentSpec", "Problem", "SweepResult", "sweep"]
