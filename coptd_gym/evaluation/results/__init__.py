"""What `evaluate` and `compare` return."""

from coptd_gym.evaluation.results._comparison import Comparison as Comparison
from coptd_gym.evaluation.results._report import BehaviorCheck as BehaviorCheck
from coptd_gym.evaluation.results._report import Report as Report
from coptd_gym.evaluation.results._visits import visits as visits
