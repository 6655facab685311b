"""From the methods' answers to one, with its bounds and warnings."""

from coptd_gym.evaluation.inference._bounds import earnable as earnable
from coptd_gym.evaluation.inference._bounds import within as within
from coptd_gym.evaluation.inference._combining import checked_against as checked_against
from coptd_gym.evaluation.inference._combining import combined as combined
from coptd_gym.evaluation.inference._combining import no_answer as no_answer
from coptd_gym.evaluation.inference._combining import reaching as reaching
from coptd_gym.evaluation.inference._combining import with_findings as with_findings
from coptd_gym.evaluation.inference._diagnostics import findings as findings
from coptd_gym.evaluation.inference._hidden_state import hidden_state as hidden_state
from coptd_gym.evaluation.inference._hidden_state import lags_that_matter as lags_that_matter
