"""Agents: estimators that learn from transitions."""

from coptd_gym.agents._conformance import check_agent
from coptd_gym.agents._cop import COPTD
from coptd_gym.agents._emphasis import TD, KnownRatioTD
from coptd_gym.agents._followon import ETD, FullISTD
from coptd_gym.agents._gradient import GTD, GTD2, HTD, TDRC
from coptd_gym.agents._lane import is_builtin_agent as is_builtin_agent
from coptd_gym.agents._lane import open_lane as open_lane
from coptd_gym.agents._load import load
from coptd_gym.agents._log_cop import LogCOPTD
from coptd_gym.agents._lscop import LSCOP
from coptd_gym.agents._protocols import Agent
from coptd_gym.agents._step_sizes import Decay
from coptd_gym.agents._steps import pack as pack

__all__ = [
    "COPTD",
    "ETD",
    "GTD",
    "GTD2",
    "HTD",
    "LSCOP",
    "TD",
    "TDRC",
    "Agent",
    "Decay",
    "FullISTD",
    "KnownRatioTD",
    "LogCOPTD",
    "check_agent",
    "load",
]
