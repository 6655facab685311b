"""A method's result, and one answer from those of several methods."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.findings import Finding, too_coarse
from coptd_gym.reports.intervals import Measurement, weighted_sum
from coptd_gym.reports.logged import logged_mean, logged_total

_SECOND_OPINION = 0.1  # at equal residuals, whose noise hides that its bias is far larger
_ONE_TAIL = 0.83  # the least share of its noise that an interval adds to its bias
_PRECISE = 0.08  # A narrower leading interval gains nothing from the neural method's wider one.
_COUNTS = 0.05  # the weight from which a method is named as part of the answer


@dataclasses.dataclass(frozen=True)
class MethodResult:
    """One method's answer for one target. Arrays have an entry for each step.

    Attributes:
        quantities: By name. Where no episode ends, there is only the average reward.
        behavior: The same for the behavior, so that errors which both share cancel in the gain.
        weights: How much each step counts in the first quantity.
        shares: Each step's share of the target's long-run visits.
        residual: The mean squared error with which the method predicts reward plus next value.
        length: Of the target's episodes.
        rests_on_rho: Whether wrong behavior probabilities would make the answer wrong.
        values: Q, V and the next V, for the doubly robust baseline.
        predicted_behavior: Its episode return, or else average reward, before any shift to fit.
        returns: Gives those of simulated episodes.
        uncorrected: What a value function says without the ratio's correction, by quantity.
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
    uncorrected: dict[str, float] | None = None


class MethodFailed(ValueError):
    """The method has no answer that may be reported."""


def with_findings(result: MethodResult, findings: list[Finding]) -> MethodResult:
    """The result with these warnings, and the wider intervals that they call for."""
    unknown = {name for each in findings for name in each.unknown}
    widening = sum(each.widening for each in findings)
    quantities = {
        name: each._replace(
            bias=np.inf if name in unknown else each.bias + widening * abs(each.value)
        )
        for name, each in result.quantities.items()
    }
    return dataclasses.replace(result, quantities=quantities, findings=findings)


def is_precise(quantities: Iterable[Measurement]) -> bool:
    return all(each.half_width() <= _PRECISE * abs(each.value) for each in quantities)


def combined(results: dict[str, MethodResult]) -> tuple[str, MethodResult]:
    """The name of what made the answer, and the answer. The first method leads."""
    if len(results) == 1:
        return next(iter(results.items()))
    lead, others = next(iter(results.values())), list(results.values())[1:]
    # The linear method counts by how well it predicts the log's steps, beside the first.
    witness = 0.0 if is_precise(lead.quantities.values()) else None
    skills = [
        witness
        if each.uncorrected
        else _SECOND_OPINION
        * min((lead.residual + 1e-300) / (np.nan_to_num(each.residual, nan=np.inf) + 1e-300), 1.5)
        ** 4
        for each in others
    ]
    quantities, behavior, counted = {}, {}, np.zeros(len(results))
    for name in lead.quantities:
        parts = {method: each.quantities[name] for method, each in results.items()}
        quantities[name], weights = pooled(parts, skills)
        behavior[name] = weighted_sum([each.behavior[name] for each in results.values()], weights)
        counted = np.maximum(counted, weights)
    used = [list(results)[i] for i in np.argsort(-counted, kind="stable") if counted[i] >= _COUNTS]
    return "+".join(used), dataclasses.replace(lead, quantities=quantities, behavior=behavior)


def pooled(parts: dict[str, Measurement], skills: list[float | None]) -> tuple[Measurement, Array]:
    """One measurement from those of several methods, and the weight of each.

    `skills` has an entry for each method after the first. It is None for one whose interval is
    calibrated and whose errors are its own. Such a witness counts by its precision, and narrows
    the interval if it agrees. For any other, a narrow interval earns nothing, since the poorer
    method is also the more likely to understate its error.
    """
    lead, *widths = (each.half_width() + 1e-300 for each in parts.values())
    weights = np.eye(len(parts))[0]
    if math.isfinite(lead):
        weights[1:] = [
            min(lead / width, 1e6) ** 2 if skill is None else skill * min(lead / width, 1) ** 2
            for skill, width in zip(skills, widths, strict=True)
        ]
    weights /= weights.sum()
    mean = weighted_sum(list(parts.values()), weights)
    used = [
        (name, weight, part)
        for (name, part), weight in zip(parts.items(), weights, strict=True)
        if weight
    ]
    if skills == [None]:
        mean = mean._replace(bias=math.hypot(*(weight * part.bias for _, weight, part in used)))
    dissent = {
        f"the {name} method": min(1.0, 2 * weight) * (part.value - mean.value)
        for name, weight, part in used
    }
    return mean._replace(shifts={**mean.shifts, **dissent}), weights


def no_answer(data: PreparedLog, gamma: float) -> MethodResult:
    """Unknown, with the behavior's own figures as the guess."""
    logged = {"average_reward": logged_mean(data)}
    if data.episodes:
        discounts = {"discounted_return": gamma, "episode_return": 1.0}
        logged = {
            name: logged_total(data, data.log.reward, each) for name, each in discounts.items()
        } | logged
    unknown = {name: each._replace(bias=np.inf) for name, each in logged.items()}
    nothing = np.zeros(data.steps)
    return MethodResult(
        unknown, logged, nothing, nothing, np.inf, np.inf, [], predicted_behavior=np.nan
    )


def reaching(
    own: MethodResult, other: MethodResult, finding: Finding | None = None
) -> MethodResult:
    """A result with intervals that hold those of another, and with a warning that says why."""
    quantities = {
        name: _widened(each, other.quantities[name]) for name, each in own.quantities.items()
    }
    findings = [
        *own.findings,
        *filter(None, [finding]),
        *(each for each in other.findings if each.unknown),
    ]
    return dataclasses.replace(own, quantities=quantities, findings=list(dict.fromkeys(findings)))


def checked_against(own: MethodResult, check: MethodResult) -> MethodResult:
    """An answer on the caller's features, widened to hold that of the default method."""
    result = reaching(own, check)
    kept = [each for each in (*result.findings, *check.findings) if each.kind != "coarse_features"]
    return dataclasses.replace(
        result, findings=[*dict.fromkeys(kept), *too_coarse(result.quantities)]
    )


def _widened(own: Measurement, other: Measurement) -> Measurement:
    _, low, high = other.estimate()
    reach = max(high - own.value, own.value - low, abs(own.value - other.value) + own.noise())
    if not reach < np.inf:
        return own._replace(bias=np.inf)
    return own._replace(bias=max(own.bias, reach - _ONE_TAIL * own.noise()))


def quantities_from(totals: dict[str, Measurement]) -> dict[str, Measurement]:
    """The quantities of a report, from sums over an episode or over the long run."""
    if "long_run" in totals:
        return {"average_reward": totals["long_run"]}
    episode, length = totals["episode"], totals["length"]
    return {
        "discounted_return": totals["discounted"],
        "episode_return": episode,
        "average_reward": episode.over(length),
    }
