"""What every method of evaluation offers."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from coptd_gym._checks import Array
from coptd_gym.evaluation.data import Behavior, Finding, Measurement, PreparedLog, TargetActions
from coptd_gym.features import Features

Role: TypeAlias = Literal["alone", "shared", "unsuited"]


class Settings(NamedTuple):
    gamma: float
    features: Features | None
    seed: int
    is_second_opinion: bool = False  # another method leads, so this one should be quick


@dataclasses.dataclass(frozen=True)
class MethodResult:
    """One method's answer for one target. Arrays have an entry for each step.

    Attributes:
        quantities: by name. Where no episode ends, there is only the average reward.
        behavior: the same for the behavior, so that errors which both share cancel in the gain.
        weights: how much each step counts in the first quantity.
        shares: each step's share of the target's long-run visits.
        residual: the mean squared error with which the method predicts reward plus next value.
        length: of the target's episodes.
        rests_on_rho: whether wrong behavior probabilities would make the answer wrong.
        values: Q, V and the next V, for the doubly robust baseline.
        predicted_behavior: its episode return, or else average reward, before any shift to fit.
        returns: gives those of simulated episodes.
        prediction_errors: some steps, and the errors in their predicted change and reward.
    """

    quantities: dict[str, Measurement]
    behavior: dict[str, Measurement]
    weights: Array
    shares: Array
    residual: float
    length: float
    findings: list[Finding]
    values: Array | None = None
    rests_on_rho: bool = False
    note: str | None = None
    predicted_behavior: float | None = None
    returns: Callable[[], Array] | None = None
    prediction_errors: tuple[Array, Array] | None = None


class MethodFailed(ValueError):
    """The method has no answer that may be reported."""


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
