"""What every method of evaluation is given, and what it returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import Measurement
from coptd_gym.features.base import Features
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import Behavior, TargetActions

CLOSER = "Collect more steps, or use a behavior closer to the target."

# A method needs no other, joins others, makes those after it needless, or had better not run.
Role: TypeAlias = Literal["alone", "shared", "last", "unsuited"]


class Options(NamedTuple):
    """What is asked about a log. Most are the arguments of `evaluate`.

    Attributes:
        features: The caller's own features, which the linear method uses side by side.
        is_cross_checked: Whether to test for hidden state, and to check an answer on those features
            by the default methods. An agent's estimate is its own, and does neither.
        effort: The share of the usual training and simulation to spend.
    """

    gamma: float = 0.99
    method: str = "auto"
    features: tuple[Features, ...] = ()
    seed: int = 0
    history: int = 0
    horizon: int | None = None
    encoder: Callable[[Any], Any] | None = None
    is_cross_checked: bool = True
    effort: float = 1.0


class Finding(NamedTuple):
    """A warning that says what would help, and what it does to the intervals."""

    kind: str
    message: str
    unknown: tuple[str, ...] = ()  # These are the quantities of which the data can say nothing.
    widening: float = 0.0  # This is a share of the values.


def beyond_the_log(unknown: tuple[str, ...] = ()) -> Finding:
    message = (
        "The target goes where the data do not: it reaches states or takes actions that the log "
        f"lacks. {CLOSER}"
    )
    return Finding("beyond_the_log", message, unknown)


class Fit(NamedTuple):
    """A value function and a state ratio for one policy, and the sums that they give.

    Attributes:
        totals: The sums by name, with the ratio's correction.
        uncorrected: What the values alone say.
        weights: How much each step counts in the first sum.
        shares: Each step's share of the policy's long-run visits.
        values: Q, V and the next V of the first sum, at each step.
        residual: The mean square of its temporal-difference errors.
    """

    totals: dict[str, Measurement]
    uncorrected: dict[str, float]
    weights: Array
    shares: Array
    values: Array
    residual: float


@dataclasses.dataclass(frozen=True)
class Result:
    """The answer of one method, or of several together, for one target.

    Attributes:
        quantities: By name. Where no episode ends, there is only the average reward.
        behavior: The same for the behavior, so that errors which both share cancel in the gain.
        weights: How much each step counts in the first quantity.
        shares: Each step's share of the target's long-run visits.
        length: The mean length of the target's episodes.
        rests_on_rho: Whether wrong behavior probabilities would make the answer wrong.
        is_calibrated: Whether its allowance for bias was fitted by scripts/calibrate.py.
        values: Q, V and the next V at each step, for the doubly robust baseline.
        predicted_behavior: The behavior's return as predicted, before any shift to fit the log.
        returns: Gives those of simulated episodes.
        uncorrected: What a value function says without the ratio's correction, by quantity.
        method: The name of what made the answer.
        parts: Each method's own quantities, by its name.
    """

    quantities: dict[str, Measurement]
    behavior: dict[str, Measurement]
    weights: Array
    shares: Array
    length: float
    findings: list[Finding]
    values: Array | None = None
    rests_on_rho: bool = False
    is_calibrated: bool = False
    notes: tuple[str, ...] = ()
    predicted_behavior: float | None = None
    returns: Callable[[], Array] | None = None
    uncorrected: dict[str, float] | None = None
    method: str = "none"
    parts: dict[str, dict[str, Measurement]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, *figures: Any, findings: list[Finding], **more: Any) -> "Result":
        """`figures` are the quantities of the target and of the behavior."""
        length = fit.uncorrected.get("length", math.inf)
        return cls(
            figures[0], figures[1], fit.weights, fit.shares, length, findings, fit.values, **more
        )

    def changed(self, **changes: Any) -> "Result":
        return dataclasses.replace(self, **changes)

    def warned(self, *findings: Finding | None) -> "Result":
        """The result with these warnings too, and the wider intervals that they call for."""
        new = [each for each in findings if each and each not in self.findings]
        unknown = {name for each in new for name in each.unknown}
        widening = sum(each.widening for each in new)
        quantities = {
            name: each._replace(
                bias=np.inf if name in unknown else each.bias + widening * abs(each.value)
            )
            if widening or name in unknown
            else each
            for name, each in self.quantities.items()
        }
        return self.changed(quantities=quantities, findings=[*self.findings, *new])


def quantities_from(totals: dict[str, Measurement]) -> dict[str, Measurement]:
    """The quantities of a report, from sums over an episode or over the long run."""
    if "long_run" in totals:
        return {"average_reward": totals["long_run"]}
    return {
        "discounted_return": totals["discounted"],
        "episode_return": totals["episode"],
        "average_reward": totals["episode"].over(totals["length"]),
    }


class MethodFailed(ValueError):
    """The method has no answer that may be reported."""


class Method:
    """A method on one log. What it fits once serves every target.

    `warm_start` holds what methods keep from one look at a live log to the next, under keys of
    their own.
    """

    is_slow = False

    def __init__(
        self, data: PreparedLog, behavior: Behavior, options: Options, warm_start: dict[Any, Any]
    ) -> None:
        self.data, self.behavior, self.options = data, behavior, options
        self.warm_start = warm_start
        self.targets: list[TargetActions] = []  # It will be asked about these.
        self.has_primary = False  # Whether another method has already answered for them.

    def why_unsupported(self, target: TargetActions) -> str | None:
        """Why the method cannot judge this target, if it cannot."""
        raise NotImplementedError

    def role(self, target: TargetActions) -> Role:
        """Its part in an automatic choice."""
        return "shared"

    def prediction_errors(self) -> tuple[Array, Array] | None:
        """Some steps of the log and the errors in their predicted outcomes, if it predicts any."""
        return None

    def estimate(self, target: TargetActions) -> Result:
        raise NotImplementedError


NEEDS_RHO = (
    "it needs importance ratios: a target with a density, and the behavior's probabilities as "
    "`behavior` or `behavior_prob`"
)
# On a shorter log, a second method costs more time than the first and adds no accuracy.
LEAST_FOR_COMPARISON = 10_000
