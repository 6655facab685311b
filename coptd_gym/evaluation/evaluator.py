"""Choosing the methods for a log, and running them on each target."""

import dataclasses
import math

import numpy as np

from coptd_gym.evaluation.methods import METHODS
from coptd_gym.evaluation.methods.interface import Method, Settings
from coptd_gym.features.base import is_one_hot, safe_encode
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import Behavior, TargetActions
from coptd_gym.reports.building import Evaluation
from coptd_gym.reports.diagnostics import general_findings
from coptd_gym.reports.findings import CLOSER, Finding
from coptd_gym.reports.results import (
    MethodFailed,
    MethodResult,
    checked_against,
    combined,
    no_answer,
    with_findings,
)

_LEAST_PIXELS = 256


class Evaluator:
    """`choice` is a method's name, "auto" or "fast"."""

    def __init__(
        self, data: PreparedLog, behavior: Behavior, choice: str, settings: Settings
    ) -> None:
        self._data, self._behavior, self._choice, self._settings = data, behavior, choice, settings
        self._built: dict[tuple[str, bool, bool], Method] = {}
        self._uses_features = settings.features is not None and not self._features_are_the_states()
        if self._uses_features and choice not in ("auto", "fast", "linear"):
            raise ValueError(
                f'features= is for the linear method, and not for method="{choice}". Drop one.'
            )
        if _holds_images(data) and data.states is None and settings.features is None:
            raise ValueError(
                f"The observations, of shape {data.log.obs.shape[1:]}, look like images, which "
                "evaluate cannot learn from. Pass features= with a few numbers that describe one."
            )

    def __call__(self, target: TargetActions) -> Evaluation:
        default = self._by_default(target)
        if not self._uses_features:
            return default
        method = self._method("linear", given=True)
        if reason := method.obstacle(target):
            raise ValueError(f"features= is for the linear method, and {reason}.")
        own = self._judged(method, target)
        result = checked_against(own, default.result)
        return Evaluation("linear", result, {**default.by_method, "linear": own})

    def _by_default(self, target: TargetActions) -> Evaluation:
        is_automatic = self._choice not in METHODS
        results: dict[str, MethodResult] = {}
        reasons, failures = [], []
        for name in METHODS if is_automatic else [self._choice]:
            method = self._method(name, is_second_opinion=bool(results))
            reason = method.obstacle(target)
            if reason is None and method.is_slow and self._choice == "fast":
                reason = 'it is slow, and is used only with method="auto" or "model"'
            if reason is not None:
                reasons.append(f"not {name}, since {reason}")
            elif not (is_automatic and method.role(target) == "unsuited"):
                try:
                    results[name] = self._judged(method, target)
                except MethodFailed as failure:
                    failures.append(
                        Finding(
                            "method_failed",
                            f"The {name} method was set aside, since {failure}. {CLOSER}",
                        )
                    )
                if method.role(target) == "alone":
                    break
        if not (results or failures):
            raise ValueError(f"No method can judge this target on this log: {'; '.join(reasons)}.")
        name, result = (
            combined(results) if results else ("none", no_answer(self._data, self._settings.gamma))
        )
        # What made one method fail may mislead the others too.
        return Evaluation(
            name, dataclasses.replace(result, findings=result.findings + failures), results
        )

    def _judged(self, method: Method, target: TargetActions) -> MethodResult:
        result = method.estimate(target)
        return with_findings(result, general_findings(self._data, target, result) + result.findings)

    def _method(self, name: str, is_second_opinion: bool = False, given: bool = False) -> Method:
        key = name, is_second_opinion, given
        if key not in self._built:
            features = self._settings.features if given else None
            settings = self._settings._replace(
                features=features, is_second_opinion=is_second_opinion
            )
            self._built[key] = METHODS[name](self._data, self._behavior, settings)
        return self._built[key]

    def _features_are_the_states(self) -> bool:
        data, features = self._data, self._settings.features
        if (
            features is None
            or data.states is None
            or data.actions is None
            or not is_one_hot(features)
        ):
            return False
        cells = safe_encode(features, data.observations[data.state_examples]).indices
        return len(np.unique(cells)) == len(cells)


def _holds_images(data: PreparedLog) -> bool:
    obs = data.log.obs
    size = math.prod(obs.shape[1:])
    has_pixels = obs.ndim > 3 or obs.dtype == np.uint8 or size >= 4 * _LEAST_PIXELS
    return obs.ndim > 2 and size >= _LEAST_PIXELS and has_pixels
