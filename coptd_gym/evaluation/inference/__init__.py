"""From the methods' answers to one, with its bounds and warnings."""

from coptd_gym.evaluation.inference._combining import checked_against as checked_against
from coptd_gym.evaluation.inference._combining import combined as combined
from coptd_gym.evaluation.inference._combining import with_findings as with_findings
from coptd_gym.evaluation.inference._diagnostics import (
    effective_sample_size as effective_sample_size,
)
from coptd_gym.evaluation.inference._diagnostics import findings as findings
