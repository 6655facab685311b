"""A log and targets in, reports out."""

from coptd_gym.evaluation._evaluate import METHOD_NAMES as METHOD_NAMES
from coptd_gym.evaluation._evaluate import MethodName as MethodName
from coptd_gym.evaluation._evaluate import compare, evaluate
from coptd_gym.evaluation.data import Estimate
from coptd_gym.evaluation.results import Comparison, Report
from coptd_gym.sources import collect

__all__ = ["Comparison", "Estimate", "Report", "collect", "compare", "evaluate"]
