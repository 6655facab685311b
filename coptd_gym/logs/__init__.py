"""Logs of steps: the records, reading tables, and deciding where episodes end."""

from coptd_gym.logs._episodes import settled as settled
from coptd_gym.logs._limits import ends_by_the_clock as ends_by_the_clock
from coptd_gym.logs._names import FORMATS as FORMATS
from coptd_gym.logs._names import REORDERED as REORDERED
from coptd_gym.logs._names import ROLES as ROLES
from coptd_gym.logs._reader import read_log
from coptd_gym.logs._reader import read_with_roles as read_with_roles
from coptd_gym.logs._runs import Runs as Runs
from coptd_gym.logs._summary import summary_of as summary_of
from coptd_gym.logs._transition import Transition
from coptd_gym.logs._transitions import Transitions

__all__ = ["Transition", "Transitions", "read_log"]
