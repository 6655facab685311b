"""`estimate` for the linear agents that have a state ratio."""

import dataclasses
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym._core import linalg
from coptd_gym.agents._least_squares.feature_model import FeatureModel
from coptd_gym.agents._least_squares.fitting import fit, look_back_rate, quantities_of, result_of
from coptd_gym.features.base import Features
from coptd_gym.logs.bases import GivenBasis
from coptd_gym.logs.episodes.settling import settled
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import Behavior, TargetActions
from coptd_gym.reports.building import Evaluation, report_of, unknown_report
from coptd_gym.reports.diagnostics import diagnosed
from coptd_gym.reports.findings import Finding, too_coarse
from coptd_gym.reports.intervals import Confidence, Measurement
from coptd_gym.reports.report import Report
from coptd_gym.reports.results import MethodResult

_MOST_WEIGHTS = 2500
_LEAST_STEPS = 10
_FAR = 3.0  # half-widths
_ROUGH = Finding(
    "coarse_features",
    "The features cannot express the values exactly, and their error may exceed the interval. The "
    "wrapper's estimate() does not depend on them.",
)
_CHANGED = Finding(
    "changed_target",
    "The target changed while the agent learned, so this is the value of a mix of targets. For the "
    "target as it is now, use the wrapper's estimate().",
)


def corrected_estimate(self: Any, *, level: float = 0.95) -> Report:
    """The target's returns with intervals: the values, corrected by the state ratio.

    >>> import coptd_gym as cg
    >>> log = cg.collect("FrozenLake-v1", cg.Uniform(), 30_000, seed=0)
    >>> agent = cg.COPTD(cg.OneHot(16))
    >>> agent.update_many(log.for_target([0.1, 0.4, 0.4, 0.1]))
    >>> agent.estimate().is_better
    'yes'

    A return from reset needs a ratio that is discounted and restarts with each episode. It is
    solved by least squares on the agent's features, from its latest 100,000 steps. The correction
    cancels any error in the value weights, so the result does not depend on the step sizes.
    `baselines["fitted_q"]` holds `start_value()`, which has no correction.

    Args:
        level: The chance with which each interval should hold the truth.

    Raises:
        ValueError: If the observations are images or text. Use the wrapper's `estimate` for those.
    """
    confidence, steps, recent = Confidence.checked(level), self.steps, self.checkpoint_state.recent
    log = recent.log()
    if log is None and recent.starts:
        raise ValueError(
            "A linear agent keeps no images or text. Use the wrapper's estimate(), or DeepCOPTD."
        )
    if log is None or len(log) < _LEAST_STEPS:
        return unknown_report(
            "The agent has too few steps to say anything. Give it more.",
            steps,
            0,
            self.gamma,
            confidence,
        )
    with linalg.one_thread():
        data = PreparedLog(settled(log), spaces.Discrete(1))
        target = TargetActions(data, None, None, Behavior(data, None, None), data.log.rho)
        features = list(
            {
                id(each): each
                for each in (self.features, getattr(self, "ratio_features", self.features))
            }.values()
        )
        result = _corrected(data, features, self.gamma)
        result.findings.extend([_CHANGED] * recent.has_old_targets)
        if data.episodes and recent.starts and not self.diverged:
            result = dataclasses.replace(
                result, uncorrected={"discounted_return": self.start_value()}
            )
        result = diagnosed(data, target, result)
        return report_of(
            data,
            target,
            Evaluation("linear", result, {"linear": result}),
            self.gamma,
            None,
            confidence,
        )


def _corrected(data: PreparedLog, features: list[Features], gamma: float) -> MethodResult:
    basis, rho, ones = (
        GivenBasis(data, features, _MOST_WEIGHTS),
        np.asarray(data.log.rho),
        np.ones(data.steps),
    )
    found = fit(FeatureModel(data, basis, rho, None), data, gamma, rho, look_back_rate(rho))
    own = quantities_of(
        [fit(FeatureModel(data, basis, ones, None), data, gamma, ones, 0.99)], data, gamma
    )
    quantities = quantities_of([found], data, gamma)
    findings = too_coarse(quantities)
    is_exact = data.states is not None and basis.size > data.states[: data.steps].max()
    if not (findings or is_exact) and _is_far(quantities, own):
        findings = [_ROUGH]
    result = result_of(found, quantities, own, findings)
    return dataclasses.replace(result, rests_on_rho=True)


def _is_far(target: dict[str, Measurement], behavior: dict[str, Measurement]) -> bool:
    """The features' error grows with the distance from the behavior, and can be as large as it."""
    name = next(iter(target))
    return abs(target[name].value - behavior[name].value) > _FAR * target[name].half_width()
