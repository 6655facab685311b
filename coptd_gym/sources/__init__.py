"""From any source of steps to a log: environments, and Minari datasets."""

from coptd_gym.sources._any import Source as Source
from coptd_gym.sources._any import as_log as as_log
from coptd_gym.sources._collect import collect
from coptd_gym.sources._collect import collect_in_parts as collect_in_parts
from coptd_gym.sources._collect import joined as joined
from coptd_gym.sources._minari import from_minari as from_minari
from coptd_gym.sources._minari import is_local_dataset as is_local_dataset
from coptd_gym.sources._rows import Row as Row
from coptd_gym.sources._rows import SeenMasks as SeenMasks
from coptd_gym.sources._rows import described as described
from coptd_gym.sources._rows import needs_masks as needs_masks
from coptd_gym.sources._rows import spaces_of as spaces_of
from coptd_gym.sources._rows import stacked as stacked
from coptd_gym.sources._vector_run import VectorRun as VectorRun

__all__ = ["collect"]
