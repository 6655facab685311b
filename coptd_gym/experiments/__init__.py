"""Problem and agent files, and sweeps over them."""

from coptd_gym.experiments._agent_spec import AgentSpec
from coptd_gym.experiments._problem import Problem
from coptd_gym.experiments._results import SweepResult
from coptd_gym.experiments._sweep import sweep

__all__ = ["AgentSpec", "Problem", "SweepResult", "sweep"]
