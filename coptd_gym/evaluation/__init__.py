"""One call that says how good a policy is."""

from coptd_gym.evaluation._collect import collect
from coptd_gym.evaluation._comparison import Comparison
from coptd_gym.evaluation._evaluate import compare, evaluate
from coptd_gym.evaluation._intervals import Estimate
from coptd_gym.evaluation._report import Report

__all__ = ["Comparison", "Estimate", "Report", "collect", "compare", "evaluate"]
