"""Off-policy evaluation for Gymnasium, built on COP-TD."""

from coptd_gym import exact
from coptd_gym._errors import DivergenceError, DivergenceWarning, SupportError
from coptd_gym.agents import (
    COPTD,
    ETD,
    GTD,
    GTD2,
    HTD,
    LSCOP,
    TD,
    TDRC,
    Decay,
    FullISTD,
    KnownRatioTD,
    LogCOPTD,
    check_agent,
    load,
)
from coptd_gym.envs import FiniteMDP
from coptd_gym.evaluation import Comparison, Estimate, Report, collect, compare, evaluate
from coptd_gym.features import (
    Binary,
    Constant,
    Features,
    FeatureTable,
    FunctionFeatures,
    GridAggregation,
    KMeansAggregation,
    Linear,
    OneHot,
    SparseRows,
    TileCoding,
    default_features,
)
from coptd_gym.policies import Boltzmann, EpsilonGreedy, Gaussian, Masked, Policy, Uniform
from coptd_gym.transitions import Transition, Transitions
from coptd_gym.wrappers import OffPolicyEvaluationWrapper, VectorOffPolicyEvaluationWrapper

__version__ = "0.1.0"

__all__ = [
    "COPTD",
    "ETD",
    "GTD",
    "GTD2",
    "HTD",
    "LSCOP",
    "TD",
    "TDRC",
    "Binary",
    "Boltzmann",
    "Comparison",
    "Constant",
    "Decay",
    "DivergenceError",
    "DivergenceWarning",
    "EpsilonGreedy",
    "Estimate",
    "FeatureTable",
    "Features",
    "FiniteMDP",
    "FullISTD",
    "FunctionFeatures",
    "Gaussian",
    "GridAggregation",
    "KMeansAggregation",
    "KnownRatioTD",
    "Linear",
    "LogCOPTD",
    "Masked",
    "OffPolicyEvaluationWrapper",
    "OneHot",
    "Policy",
    "Report",
    "SparseRows",
    "SupportError",
    "TileCoding",
    "Transition",
    "Transitions",
    "Uniform",
    "VectorOffPolicyEvaluationWrapper",
    "check_agent",
    "collect",
    "compare",
    "default_features",
    "evaluate",
    "exact",
    "load",
]
