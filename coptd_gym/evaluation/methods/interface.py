"""What every method of evaluation offers."""

from typing import Literal, NamedTuple, TypeAlias

from coptd_gym.features.base import Features
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import Behavior, TargetActions
from coptd_gym.reports.results import MethodResult

Role: TypeAlias = Literal["alone", "shared", "unsuited"]


class Settings(NamedTuple):
    gamma: float
    features: Features | None
    seed: int
    is_second_opinion: bool = False  # another method leads, so this one should be quick


class Method:
    """A method on one log. What it fits once serves every target."""

    is_slow = False

    def __init__(self, data: PreparedLog, behavior: Behavior, settings: Settings) -> None:
        self.data, self.behavior, self.settings = data, behavior, settings

    def obstacle(self, target: TargetActions) -> str | None:
        """Why the method cannot judge this target, if it cannot."""
        raise NotImplementedError

    def role(self, target: TargetActions) -> Role:
        """Its part in an automatic choice: it needs no other, joins others, or had better not."""
        return "shared"

    def estimate(self, target: TargetActions) -> MethodResult:
        raise NotImplementedError
