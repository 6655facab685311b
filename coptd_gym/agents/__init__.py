"""Agents: online estimators that learn from transitions."""

from coptd_gym.agents._conformance import check_agent
from coptd_gym.agents._intake import Decay
from coptd_gym.agents._intake import is_builtin_agent as is_builtin_agent
from coptd_gym.agents._intake import open_lane as open_lane
from coptd_gym.agents._intake import pack as pack
from coptd_gym.agents._load import load
from coptd_gym.agents._protocols import Agent
from coptd_gym.agents.rules import (
    ABTD,
    COPTD,
    ETD,
    GTD,
    GTD0,
    GTD2,
    HTD,
    LSCOP,
    TD,
    TDRC,
    WISTD,
    FullISTD,
    KnownRatioTD,
    LogCOPTD,
    TreeBackup,
    TrueOnlineGTD,
    VTrace,
)

__all__ = [
    "ABTD",
    "COPTD",
    "ETD",
    "GTD",
    "GTD0",
    "GTD2",
    "HTD",
    "LSCOP",
    "TD",
    "TDRC",
    "WISTD",
    "Agent",
    "Decay",
    "FullISTD",
    "KnownRatioTD",
    "LogCOPTD",
    "TreeBackup",
    "TrueOnlineGTD",
    "VTrace",
    "check_agent",
    "load",
]
