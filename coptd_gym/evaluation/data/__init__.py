"""A checked log with its episodes, scales and each target's actions, prepared once."""

from coptd_gym.evaluation.data._bases import GaussianBasis as GaussianBasis
from coptd_gym.evaluation.data._bases import GivenBasis as GivenBasis
from coptd_gym.evaluation.data._findings import CLOSER as CLOSER
from coptd_gym.evaluation.data._findings import Finding as Finding
from coptd_gym.evaluation.data._findings import beyond_the_log as beyond_the_log
from coptd_gym.evaluation.data._findings import readable as readable
from coptd_gym.evaluation.data._findings import too_coarse as too_coarse
from coptd_gym.evaluation.data._logged_returns import logged_mean as logged_mean
from coptd_gym.evaluation.data._logged_returns import logged_total as logged_total
from coptd_gym.evaluation.data._measurement import QUANTITIES as QUANTITIES
from coptd_gym.evaluation.data._measurement import Estimate as Estimate
from coptd_gym.evaluation.data._measurement import Measurement as Measurement
from coptd_gym.evaluation.data._measurement import Quantity as Quantity
from coptd_gym.evaluation.data._measurement import effective_sample_size as effective_sample_size
from coptd_gym.evaluation.data._measurement import weighted_sum as weighted_sum
from coptd_gym.evaluation.data._prepared import PreparedLog as PreparedLog
from coptd_gym.evaluation.data._targets import Behavior as Behavior
from coptd_gym.evaluation.data._targets import TargetActions as TargetActions
