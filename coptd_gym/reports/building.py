"""Putting a target's evaluation into its report."""

import math
from typing import NamedTuple

from coptd_gym._core.errors import Remark, kind_of
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.baselines import baselines
from coptd_gym.reports.intervals import (
    USUAL,
    Confidence,
    Estimate,
    Measurement,
    effective_sample_size,
)
from coptd_gym.reports.logged import earnable, logged_mean, logged_total, within
from coptd_gym.reports.report import BehaviorCheck, Details, Report
from coptd_gym.reports.results import MethodResult
from coptd_gym.reports.visits import visits


class Evaluation(NamedTuple):
    method: str
    result: MethodResult
    by_method: dict[str, MethodResult]


def report_of(
    data: PreparedLog,
    target: TargetActions,
    evaluation: Evaluation,
    gamma: float,
    by: str | None = None,
    confidence: Confidence = USUAL,
) -> Report:
    result, bounds = evaluation.result, earnable(data, gamma)

    def bounded(quantities: dict[str, Measurement]) -> dict[str, Estimate]:
        return {
            name: within(each.estimate(confidence), bounds[name])
            for name, each in quantities.items()
        }

    estimates = bounded(result.quantities)
    gains = {
        name: _gain(each, result.behavior[name], bounds[name], confidence)
        for name, each in result.quantities.items()
    }
    known = [
        name
        for name in ("episode_return", *gains)
        if name in gains and math.isfinite(gains[name].high)
    ]
    constant = tuple(name for name, (low, high) in bounds.items() if low == high)
    if by not in gains:
        by = next((each for each in known if each not in constant), next(iter(gains)))
    return Report(
        discounted_return=estimates.get("discounted_return"),
        episode_return=estimates.get("episode_return"),
        average_reward=estimates["average_reward"],
        effective_sample_size=effective_sample_size(result.weights),
        warnings=_warnings(data, target, result),
        notes=_notes(data, target, evaluation),
        baselines=baselines(data, target.rho, gamma, result.values),
        gamma=gamma,
        steps=data.steps,
        episodes=data.episodes,
        method=evaluation.method,
        methods={name: bounded(each.quantities) for name, each in evaluation.by_method.items()},
        gains=gains,
        behavior_check=_behavior_check(data, result),
        horizon=data.horizon,
        details=Details(
            visits(data, result.shares),
            result.quantities,
            result.returns,
            str(by),
            constant,
            confidence,
        ),
    )


def _gain(
    target: Measurement, behavior: Measurement, bounds: tuple[float, float], confidence: Confidence
) -> Estimate:
    reach = bounds[1] - bounds[0]
    value, low, high = within(target.minus(behavior).estimate(confidence), (-reach, reach))
    rounding = 1e-9 * abs(target.value) * (reach > 0)  # or equal policies could differ for sure
    return Estimate(value, low - rounding, high + rounding)


def _behavior_check(data: PreparedLog, result: MethodResult) -> BehaviorCheck:
    is_episodic = data.episodes and (data.time_limit or data.log.terminated.any())
    quantity = "episode_return" if is_episodic else "average_reward"
    logged = logged_total(data, data.log.reward) if is_episodic else logged_mean(data)
    predicted = result.predicted_behavior
    if predicted is None or (data.episodes and not is_episodic):
        predicted = result.behavior[quantity].value
    return BehaviorCheck(quantity, float(predicted), logged.estimate())


def _warnings(data: PreparedLog, target: TargetActions, result: MethodResult) -> list[str]:
    warnings: list[str] = [Remark(each, kind_of(each)) for each in data.log.warnings]
    warnings += [Remark(finding.message, finding.kind) for finding in result.findings]
    if target.actor is None and "reordered" in map(kind_of, data.log.notes):
        warnings.append(
            Remark(
                "PerRow follows the log's rows, which were sorted as the table was read. Make sure "
                "that its matrix is in the order of log.to_frame(), and not that of the table.",
                "reordered",
            )
        )
    return warnings


def _notes(data: PreparedLog, target: TargetActions, evaluation: Evaluation) -> list[str]:
    notes = []
    if target.behavior.is_estimated:
        what = (
            "The behavior's probabilities were" if target.taken is not None else "The behavior was"
        )
        notes.append(
            f"{what} estimated from the log. That assumes that it acted on nothing but the logged "
            "observation."
        )
    notes += [each for each in data.log.notes if each not in data.log.warnings]
    if data.has_clock:
        notes.append(
            f"Episodes end after {data.time_limit:,} steps whatever the observation, so the step "
            "count was added to the state."
        )
    return [*notes, *filter(None, [evaluation.result.note])]
