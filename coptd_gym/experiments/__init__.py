"""Problem and agent files, and sweeps over them."""

from coptd_gym.experiments.problems.agent_spec import AgentSpec
from coptd_gym.experiments.problems.problem import Problem
from coptd_gym.experiments.sweeps.results import SweepResult
from coptd_gym.experiments.sweeps.running import sweep

__all__ = ["AgentSpec", "Problem", "SweepResult", "sweep"]
