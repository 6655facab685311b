"""`collect` and `Source`, under the other name by which they can be imported."""

from coptd_gym.logs.collecting import collect
from coptd_gym.logs.sources import Source

__all__ = ["Source", "collect"]
