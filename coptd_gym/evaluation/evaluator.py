"""Choosing the methods for a log, and running them on its targets."""

import dataclasses

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.methods import METHODS
from coptd_gym.evaluation.methods.interface import Method, Settings
from coptd_gym.evaluation.methods.model.method import ModelMethod
from coptd_gym.features.base import is_one_hot, safe_encode
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import Behavior, TargetActions
from coptd_gym.reports.building import Evaluation
from coptd_gym.reports.diagnostics import diagnosed
from coptd_gym.reports.findings import CLOSER, Finding
from coptd_gym.reports.results import (
    MethodFailed,
    MethodResult,
    checked_against,
    combined,
    no_answer,
)


class NoMethodError(ValueError):
    """No method can judge a target on this log."""


@dataclasses.dataclass
class _Attempts:
    """What the methods have made of one target so far."""

    target: TargetActions
    results: dict[str, MethodResult] = dataclasses.field(default_factory=dict)
    obstacles: list[str] = dataclasses.field(default_factory=list)
    failures: list[Finding] = dataclasses.field(default_factory=list)
    is_settled: bool = False


class Evaluator:
    """`choice` is a method's name, "auto" or "fast"."""

    def __init__(
        self, data: PreparedLog, behavior: Behavior, choice: str, settings: Settings
    ) -> None:
        self._data, self._behavior, self._choice, self._settings = data, behavior, choice, settings
        self._uses_features = settings.features is not None and not self._features_are_the_states()
        if self._uses_features and choice not in ("auto", "fast", "linear"):
            raise ValueError(
                f'features= is for the linear method, and not for method="{choice}". Drop one.'
            )
        if settings.encoder is not None and choice not in ("auto", "neural"):
            raise ValueError(
                f'encoder= is for the neural method, and not for method="{choice}". Drop one.'
            )
        self._names = [choice] if choice in METHODS else list(METHODS)
        if settings.encoder is not None:  # The user has said what matters in an observation.
            self._names = ["neural"]
        self._model = ModelMethod(data, behavior, settings._replace(features=None))

    def __call__(self, targets: list[TargetActions]) -> list[Evaluation]:
        if not self._uses_features:
            return self._by_default(targets)
        method = METHODS["linear"](self._data, self._behavior, self._settings)
        for target in targets:
            if reason := method.obstacle(target):
                raise ValueError(f"features= is for the linear method, and {reason}.")
        own = [self._judged(method, target) for target in targets]
        try:
            defaults = self._by_default(targets)
        except NoMethodError:  # Only the user's features can serve these observations.
            return [Evaluation("linear", each, {"linear": each}) for each in own]
        return [
            Evaluation(
                "linear",
                checked_against(each, default.result),
                {**default.by_method, "linear": each},
            )
            for each, default in zip(own, defaults, strict=True)
        ]

    def prediction_errors(self, targets: list[TargetActions]) -> tuple[Array, Array] | None:
        """The learned model's errors on single steps, if it will be used. This trains it."""
        is_counted = self._data.states is not None and self._data.actions is not None
        if (
            is_counted
            or self._data.is_single_decisions
            or self._choice == "fast"
            or "model" not in self._names
        ):
            return None
        if all(self._model.obstacle(target) for target in targets):
            return None
        return self._model.prediction_errors()

    def _by_default(self, targets: list[TargetActions]) -> list[Evaluation]:
        attempts = [_Attempts(target) for target in targets]
        for name in self._names:
            waiting = [each for each in attempts if not each.is_settled]
            for is_second in (False, True):
                groups = [
                    each for each in waiting if bool(each.results.keys() - {name}) == is_second
                ]
                if groups:
                    self._try(name, groups)
        return list(map(self._concluded, attempts))

    def _try(self, name: str, attempts: list[_Attempts]) -> None:
        leading = tuple(next(iter(each.results.values())) for each in attempts if each.results)
        settings = self._settings._replace(features=None, leading=leading)
        method = (
            self._model if name == "model" else METHODS[name](self._data, self._behavior, settings)
        )
        chosen = []
        for each in attempts:
            reason = method.obstacle(each.target)
            if reason is None and method.is_slow and self._choice == "fast":
                reason = f'it is slow, and is used only with method="auto" or "{name}"'
            if reason is not None:
                each.obstacles.append(f"not {name}, since {reason}")
            elif len(self._names) == 1 or method.role(each.target) != "unsuited":
                chosen.append(each)
        method.expect([each.target for each in chosen])
        for each in chosen:
            try:
                each.results[name] = self._judged(method, each.target)
                each.is_settled = method.role(each.target) in ("alone", "last")
            except MethodFailed as failure:
                message = f"The {name} method was set aside, since {failure}. {CLOSER}"
                each.failures.append(Finding("method_failed", message))

    def _concluded(self, attempts: _Attempts) -> Evaluation:
        results = attempts.results
        if not (results or attempts.failures):
            raise NoMethodError(
                f"No method can judge this target on this log: {'; '.join(attempts.obstacles)}."
            )
        name, result = (
            combined(results) if results else ("none", no_answer(self._data, self._settings.gamma))
        )
        # What made one method fail may mislead the others too.
        findings = result.findings + attempts.failures
        return Evaluation(name, dataclasses.replace(result, findings=findings), results)

    def _judged(self, method: Method, target: TargetActions) -> MethodResult:
        return diagnosed(self._data, target, method.estimate(target))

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
