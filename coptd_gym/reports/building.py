"""Putting a target's evaluation into its report."""

import math
from typing import NamedTuple

import numpy as np

from coptd_gym._core.errors import Remark, kind_of
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.baselines import baselines
from coptd_gym.reports.calibration import calibration
from coptd_gym.reports.findings import CLOSER, Finding, readable
from coptd_gym.reports.intervals import (
    QUANTITIES,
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

_GRAVEST = (
    *("wrong_probabilities", "repeated_seed", "autoreset", "drift", "changed_target", "log"),
    *("hidden_state", "fitted_on_the_log", "method_failed", "beyond_the_log", "behavior_mismatch"),
)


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
    plain = next(
        (
            {"fitted_q": each.uncorrected}
            for each in evaluation.by_method.values()
            if each.uncorrected
        ),
        {},
    )
    if by not in gains:
        usual = next(iter(gains)) if data.episodes else "average_reward"
        by = next((each for each in known if each not in constant), usual)
    return Report(
        discounted_return=estimates.get("discounted_return"),
        episode_return=estimates.get("episode_return"),
        average_reward=estimates["average_reward"],
        effective_sample_size=effective_sample_size(result.weights),
        warnings=_warnings(data, target, evaluation),
        notes=_notes(data, target, evaluation),
        baselines=baselines(data, target.rho, gamma, result.values) | plain,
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
            {name: each.quantities for name, each in evaluation.by_method.items()},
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


def _warnings(data: PreparedLog, target: TargetActions, evaluation: Evaluation) -> list[str]:
    """Those that leave a quantity unknown come first, and then the kinds in `_GRAVEST`."""
    findings = [Finding(kind_of(each), each) for each in data.log.warnings if _applies(each, data)]
    findings += _doubts(evaluation)
    if target.is_by_row and "reordered" in map(kind_of, data.log.notes):
        findings.append(
            Finding(
                "reordered",
                "PerRow follows the log's rows, which were sorted as the table was read. Make sure "
                "that its matrix is in the order of log.to_frame(), and not that of the table.",
            )
        )
    order = {kind: place for place, kind in enumerate(_GRAVEST)}
    findings.sort(key=lambda each: (not each.unknown, order.get(each.kind, len(order))))
    return list(dict.fromkeys(Remark(each.message, each.kind) for each in findings))


def _applies(remark: str, data: PreparedLog) -> bool:
    return data.horizon is None or kind_of(remark) != "reread_termination"


def _doubts(evaluation: Evaluation) -> list[Finding]:
    """Where a network's interval is very wide and no finding says why, the width is the warning."""
    result = evaluation.result
    if result.findings or next(iter(evaluation.by_method), None) not in calibration()["weights"]:
        return result.findings
    wide = [
        readable(name)
        for name, each in list(result.quantities.items())[:2]
        if each.half_width() > calibration()["doubtful_width"] * abs(each.value)
    ]
    message = (
        f"The data say little about the {' and the '.join(wide)}, so the estimate may be far off. "
        f"Rely on the interval. {CLOSER}"
    )
    return [Finding("wide_interval", message)] if wide else []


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
    notes += [
        each for each in data.log.notes if each not in data.log.warnings and _applies(each, data)
    ]
    if data.has_clock:
        notes.append(
            f"Episodes end after {data.time_limit:,} steps whatever the observation, so the step "
            "count was added to the state."
        )
    return [*notes, *filter(None, [evaluation.result.note])]


def unknown_report(
    reason: str, steps: int, episodes: int, gamma: float, confidence: Confidence
) -> Report:
    """The report of a look that comes too early for any method."""
    unknown = Estimate(math.nan, -math.inf, math.inf)
    errors = dict.fromkeys(QUANTITIES, Measurement(math.nan, np.zeros(1), bias=math.inf))
    return Report(
        discounted_return=unknown,
        episode_return=unknown,
        average_reward=unknown,
        effective_sample_size=0.0,
        warnings=[Remark(reason, "too_early")],
        notes=[],
        baselines={},
        gamma=gamma,
        steps=steps,
        episodes=episodes,
        method="none",
        methods={},
        gains=dict.fromkeys(QUANTITIES, unknown),
        behavior_check=BehaviorCheck("episode_return", math.nan, unknown),
        horizon=None,
        details=Details(None, errors, None, "episode_return", (), confidence, {}),
    )
