"""From any source of steps to a log: environments, and Minari datasets."""

from coptd_gym.sources._any import as_log as as_log
from coptd_gym.sources._collect import collect
from coptd_gym.sources._collect import collect_in_parts as collect_in_parts
from coptd_gym.sources._minari import from_minari as from_minari
from coptd_gym.sources._minari import is_local_dataset as is_local_dataset

__all__ = ["collect"]
