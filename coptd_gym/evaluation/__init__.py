"""A log and targets in, reports out."""

from coptd_gym.evaluation.offline import MethodName as MethodName
from coptd_gym.evaluation.offline import compare, evaluate
from coptd_gym.evaluation.pipeline import METHOD_NAMES as METHOD_NAMES
from coptd_gym.logs.collecting import collect
from coptd_gym.reports.comparison import Comparison
from coptd_gym.reports.estimates import Estimate
from coptd_gym.reports.report import Report

__all__ = ["Comparison", "Estimate", "Report", "collect", "compare", "evaluate"]
