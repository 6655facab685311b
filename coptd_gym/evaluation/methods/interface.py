"""What every method of evaluation offers."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

from coptd_gym.features.base import Features
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import Behavior, TargetActions
from coptd_gym.reports.results import MethodResult

# A method needs no other, joins others, makes those after it needless, or had better not run.
Role: TypeAlias = Literal["alone", "shared", "last", "unsuited"]


class Settings(NamedTuple):
    """What a method needs to know besides the log.

    Attributes:
        effort: The share of the usual training and simulation to spend.
        carried: What methods keep from one look at a live log to the next, under keys of their own.
        leading: The results of the method that leads, if this one is a second opinion.
    """

    gamma: float
    features: Features | None = None
    seed: int = 0
    encoder: Callable[[Any], Any] | None = None
    effort: float = 1.0
    carried: dict[Any, Any] | None = None
    leading: tuple[MethodResult, ...] = ()


class Method:
    """A method on one log. What it fits once serves every target."""

    is_slow = False

    def __init__(self, data: PreparedLog, behavior: Behavior, settings: Settings) -> None:
        self.data, self.behavior, self.settings = data, behavior, settings

    def obstacle(self, target: TargetActions) -> str | None:
        """Why the method cannot judge this target, if it cannot."""
        raise NotImplementedError

    def role(self, target: TargetActions) -> Role:
        """Its part in an automatic choice."""
        return "shared"

    def expect(self, targets: list[TargetActions]) -> None:
        """Called before `estimate` with all its targets, for a method that fits them together."""

    def estimate(self, target: TargetActions) -> MethodResult:
        raise NotImplementedError
