"""The one way from a log to reports, which every entry point takes."""

import contextlib
import copy
import dataclasses
import itertools
import math
import random
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core import checks, linalg
from coptd_gym._core.checks import Array
from coptd_gym._core.frames import Frames
from coptd_gym.evaluation.assumptions import (
    hidden_state,
    lags_that_matter,
    mixed_behaviors,
    mixes_behaviors,
)
from coptd_gym.evaluation.combining import combined, with_trials
from coptd_gym.evaluation.diagnostics import diagnosed
from coptd_gym.evaluation.logged import logged_quantities
from coptd_gym.evaluation.methods import METHODS
from coptd_gym.evaluation.methods.interface import (
    CLOSER,
    Finding,
    Method,
    MethodFailed,
    Options,
    Result,
)
from coptd_gym.evaluation.methods.linear.method import LinearMethod, checked_against
from coptd_gym.evaluation.methods.trials import trial_quantities
from coptd_gym.evaluation.reporting import (
    Answer,
    behavior_check,
    report_of,
    unknown_report,
    without_log,
)
from coptd_gym.features.base import is_one_hot, require_features, safe_encode
from coptd_gym.logs.entries import entries_named
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.runs import is_discrete
from coptd_gym.logs.targets import Behavior, TargetActions, actor_of
from coptd_gym.logs.transitions import Transitions, with_frames
from coptd_gym.logs.trials import checked_trials
from coptd_gym.policies.actors import action_space_of
from coptd_gym.reports.estimates import Confidence
from coptd_gym.reports.report import Report

METHOD_NAMES = ("auto", "fast", *METHODS)
_MAX_HISTORY = 64  # A longer history would make the state too large to learn from.
_LEAST_FOR_A_SPREAD = 10  # Fewer episodes give a standard deviation to no better than a quarter.
LEAST_STEPS = 10  # With fewer, not even the noise can be estimated.


class NoMethodError(ValueError):
    """No method can judge a target on this log."""


def checked_options(
    gamma: Any,
    method: Any = "auto",
    features: Any = None,
    seed: Any = None,
    history: Any = 0,
    horizon: Any = None,
    encoder: Any = None,
    exogenous: Any = None,
) -> Options:
    """The options of `evaluate`, or an error that names a faulty one."""
    return Options(
        checks.number("gamma", gamma, 0, 1),
        checks.choice("method", method, METHOD_NAMES),
        () if features is None else (require_features("features", features),),
        0 if seed is None else checks.integer("seed", seed, 0),
        int(checks.number("history", checks.integer("history", history, 0), 0, _MAX_HISTORY)),
        None if horizon is None else checks.integer("horizon", horizon),
        checks.function_or_none("encoder", encoder),
        None if exogenous is None else checks.several(exogenous),
    )


class Results(NamedTuple):
    """Everything from which reports can be made, at any level.

    Attributes:
        lags: How many earlier steps were found to matter beyond those that were asked for.
        prediction_errors: Those of a learned model on single steps, if one was fitted.
        is_over_the_log: Whether gains are over the log's own average.
    """

    data: PreparedLog
    options: Options
    targets: list[TargetActions]
    results: list[Result]
    lags: int = 0
    prediction_errors: tuple[Array, Array] | None = None
    is_over_the_log: bool = True

    def reports(
        self,
        names: Iterable[str],
        confidence: Confidence,
        by: str | None = None,
        trials: Mapping[str, Transitions] | None = None,
        is_paired: bool = False,
    ) -> dict[str, Report]:
        """The trials need not be those that the methods have learned from."""
        found = {}
        for name, target, result in zip(names, self.targets, self.results, strict=True):
            own, pooled = None, result
            if trials and name in trials:
                own = checked_trials(name, trials[name], target.policy, self.data)
                pooled = self._with_trials(result, own, confidence, is_paired)
            answer = Answer(name, target, result, pooled, own)
            found[name] = report_of(self.data, answer, self.options.gamma, by, confidence)
        return found

    def warned(self, *findings: Finding | None) -> "Results":
        return self._replace(results=[each.warned(*findings) for each in self.results])

    def _with_trials(
        self, result: Result, trials: PreparedLog, confidence: Confidence, is_paired: bool
    ) -> Result:
        data, gamma = self.data, self.options.gamma
        behavior = result.behavior
        if self.is_over_the_log and data.is_episodic:
            # The log is the behavior's own trials, except past the time limit.
            logged = logged_quantities(data, gamma)
            if data.horizon is None and data.log.truncated.any():
                del logged["discounted_return"]
            behavior = behavior | logged
        with _isolated():
            controls = result.control(trials) if result.control else {}
            own = trial_quantities(trials, data, controls, gamma, is_paired)
            return with_trials(result, own, behavior, confidence, self._spread(result))

    def _spread(self, result: Result) -> float:
        """A model may miss what goes wrong, so some of the logged returns' spread always counts."""
        data = self.data
        logged = data.episode_sums(data.log.reward)[data.is_whole]
        if len(logged) < _LEAST_FOR_A_SPREAD:
            return 0.0
        if result.distribution is None or math.isinf(result.quantities["episode_return"].bias):
            return float(logged.std())
        return max(float(np.nan_to_num(result.distribution.returns).std()), float(logged.std()) / 2)


def reports_from_trials(
    targets: Mapping[str, Any],
    trials: Mapping[str, Transitions],
    options: Options,
    confidence: Confidence,
    by: str | None = None,
    is_paired: bool = False,
) -> dict[str, Report]:
    """Reports where there is no log. All the trials together show what an episode can be like."""
    unknown = unknown_report(
        "There is no log, and this target has had no trial.", None, options.gamma, confidence
    )
    if not trials:
        return dict.fromkeys(targets, unknown)
    pooled = dataclasses.replace(Transitions.concatenate(trials.values()), behavior_prob=None)
    data, (nobody,) = Evaluation(pooled, [None], None, options._replace(history=0)).prepared()
    blank = _no_answer(data, options)
    result, tried = blank.changed(behavior=blank.quantities), []
    for name in trials:
        tried.append(copy.copy(nobody))
        tried[-1].policy = targets[name]
    results = Results(data, options, tried, [result] * len(tried), is_over_the_log=False)
    found = results.reports(trials, confidence, by, trials, is_paired)
    return {
        name: without_log(found[name], unknown) if name in found else unknown for name in targets
    }


@dataclasses.dataclass
class Evaluation:
    """Some targets on one log, whose episodes have been repaired.

    Attributes:
        targets: Their policies. None stands for a target that is known only by the log's `rho`.
        behavior: The policy that made the log, if it is known.
        trials: By name, a target and its real episodes, from which methods may learn too.
        trusts_log: Whether the log's own probabilities count, whatever `behavior` says.
        first_serial: How many steps of a live run came before the log.
        warm_start: What methods kept from the last look at a live run. They update it.
    """

    log: Transitions
    targets: list[Any]
    behavior: Any
    options: Options
    trials: Mapping[str, tuple[Any, Transitions]] = dataclasses.field(default_factory=dict)
    trusts_log: bool = False
    first_serial: int = 0
    warm_start: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        log = self.log = with_frames(self.log)
        if self.options.exogenous:  # A wrong name is refused whichever method runs.
            entries_named(log, self.options.exogenous)
        self._space = space = action_space_of(log, [*self.targets, self.behavior])
        self._actors = [actor_of("target", each, log, space) for each in self.targets]
        self._own_actor = actor_of("behavior", self.behavior, log, space)
        self._acting = [each for each in (self._own_actor, *self._actors) if each]
        self._history = self.options.history
        has_memory = any(each.has_memory for each in self._acting)
        if has_memory and not self._history and self.options.is_cross_checked:
            # A policy needs a memory where the observation lacks something, such as a speed.
            self._history = 1 if isinstance(log.obs, Frames) else 0 if is_discrete(log.obs) else 2

    def results(self, lags: int | None = None) -> Results:
        """With `lags`, it is taken as known how many earlier steps matter."""
        with _isolated():
            if lags and not is_discrete(self.log.obs):
                return self._with_history(lags)
            methods = self._methods(0)
            errors = methods.prediction_errors()
            if lags is None:
                lags = (
                    lags_that_matter(methods.data, errors) if self.options.is_cross_checked else 0
                )
            if lags and errors is not None:  # A second model is costly, so only one is used.
                return self._with_history(lags)
            found = methods.results()
            if lags:
                pairs = zip(found.results, self._methods(lags).results().results, strict=True)
                found = found._replace(
                    results=[Result.covering(*each) for each in pairs], lags=lags
                )
                found = found.warned(hidden_state(self._history + lags, True))
            return found.warned(_memory_gaps(methods.data))

    def _with_history(self, lags: int) -> Results:
        found = self._methods(lags).results()._replace(lags=lags)
        return found.warned(hidden_state(self._history + lags, False))

    def _methods(self, lags: int) -> "_Methods":
        data, targets = self.prepared(lags)
        behavior, current = targets[0].behavior, None
        is_mixed = self.options.is_cross_checked and mixes_behaviors(data)
        if self.behavior is not None and (is_mixed or behavior.actor is None):
            behavior.actor = None  # It did not make the whole log, so it is judged as a target is.
            current = TargetActions(data, self.behavior, self._own_actor, behavior)
            is_mixed = not self.trusts_log  # In a live run it is usual for the behavior to change.
        trials = [
            checked_trials(name, log, policy, data) for name, (policy, log) in self.trials.items()
        ]
        return _Methods(data, targets, current, is_mixed, trials, self.options, self.warm_start)

    def prepared(self, lags: int = 0) -> tuple[PreparedLog, list[TargetActions]]:
        history, horizon = self._history + lags, self.options.horizon
        data = PreparedLog(self.log, self._space, history, self._acting, horizon, self.first_serial)
        behavior = Behavior(data, self.behavior, self._own_actor, self.trusts_log)
        logged_rho = data.log.rho if len(self.targets) == 1 else None  # It is for one target only.
        targets = [
            TargetActions(data, policy, actor, behavior, logged_rho)
            for policy, actor in zip(self.targets, self._actors, strict=True)
        ]
        return data, targets


class _Methods:
    """It chooses the methods for a prepared log, and runs them on its targets.

    `current` is the behavior as it is now, if the log's own average does not stand for it.
    """

    def __init__(
        self,
        data: PreparedLog,
        targets: list[TargetActions],
        current: TargetActions | None,
        is_mixed: bool,
        trials: list[PreparedLog],
        options: Options,
        warm_start: dict[Any, Any],
    ) -> None:
        self.data, self._options = data, options
        choice, plain, behavior = options.method, options._replace(features=()), targets[0].behavior
        uses_features = bool(options.features) and not _are_the_states(data, options)
        if uses_features and choice not in ("auto", "fast", "linear"):
            raise ValueError(
                f'features= is for the linear method, and not for method="{choice}". Drop one.'
            )
        if options.encoder is not None and choice not in ("auto", "neural"):
            raise ValueError(
                f'encoder= is for the neural method, and not for method="{choice}". Drop one.'
            )
        # With an encoder, the user has said what matters in an observation.
        names = ["neural"] if options.encoder else [choice] if choice in METHODS else METHODS
        self._defaults = {name: METHODS[name](data, behavior, plain, warm_start) for name in names}
        for method in self._defaults.values():
            method.trials = trials
        self._on_features = LinearMethod(data, behavior, options, {}) if uses_features else None
        methods = [self._on_features] if self._on_features else self._defaults.values()
        self._has_current = bool(
            current and any(self._why_not(each, current) is None for each in methods)
        )
        self._targets = [*targets, current] if current and self._has_current else targets
        self._is_mixed = is_mixed or bool(current and not self._has_current)

    def prediction_errors(self) -> tuple[Array, Array] | None:
        """Those of the method that will be the primary one. This may train it."""
        for method in self._defaults.values() if self._options.is_cross_checked else ():
            if any(self._why_not(method, each) is None for each in self._targets):
                return None if self.data.is_single_decisions else method.prediction_errors()
        return None

    def results(self) -> Results:
        found = self._by_default() if self._on_features is None else self._by_features()
        if self._has_current:
            *found, current = found
            found = [_against(self.data, each, current) for each in found]
        targets, errors = self._targets[: len(found)], self.prediction_errors()
        results = Results(
            self.data, self._options, targets, found, 0, errors, not self._has_current
        )
        return results.warned(mixed_behaviors(self._has_current) if self._is_mixed else None)

    def _by_features(self) -> list[Result]:
        """The answer on the caller's features, widened to hold that of the default methods."""
        method = self._on_features
        assert method is not None
        for target in self._targets:
            if reason := method.why_unsupported(target):
                raise ValueError(f"features= is for the linear method, and {reason}.")
        own = [self._judged("linear", method, target) for target in self._targets]
        with contextlib.suppress(NoMethodError):  # Then only these features can serve.
            if self._options.is_cross_checked:
                return list(map(checked_against, own, self._by_default()))
        return own

    def _by_default(self) -> list[Result]:
        results: dict[TargetActions, list[Result]] = {each: [] for each in self._targets}
        failures: dict[TargetActions, list[Finding]] = {each: [] for each in self._targets}
        waiting = list(self._targets)
        for (name, method), has_primary in itertools.product(self._defaults.items(), (True, False)):
            method.has_primary = has_primary
            method.targets = [
                each
                for each in waiting
                if bool(results[each]) == has_primary
                and (self._options.has_second_opinions or not has_primary)
                and self._why_not(method, each) is None
                and (len(self._defaults) == 1 or method.role(each) != "unsuited")
            ]
            for target in method.targets:
                try:
                    results[target].append(self._judged(name, method, target))
                except MethodFailed as failure:
                    message = f"The {name} method was set aside, since {failure}. {CLOSER}"
                    failures[target].append(Finding("method_failed", message))
                else:
                    if method.role(target) in ("alone", "last"):
                        waiting.remove(target)
        reasons = {
            each: self._why_none(each) for each in results if not (results[each] or failures[each])
        }
        if len(reasons) >= len(results) - self._has_current and reasons:
            raise NoMethodError(next(iter(reasons.values())))
        for target, reason in reasons.items():  # One such target must not cost the others' answers.
            failures[target].append(Finding("method_failed", reason))
        found = (each or [_no_answer(self.data, self._options)] for each in results.values())
        # What made one method fail may mislead the others too.
        return [
            (combined(each) if len(each) > 1 else each[0]).warned(*own)
            for each, own in zip(found, failures.values(), strict=True)
        ]

    def _why_none(self, target: TargetActions) -> str:
        reasons = ((name, self._why_not(each, target)) for name, each in self._defaults.items())
        listed = "; ".join(f"not {name}, since {why}" for name, why in reasons if why)
        return f"No method can judge this target on this log: {listed}."

    def _why_not(self, method: Method, target: TargetActions) -> str | None:
        reason = method.why_unsupported(target)
        if reason is None and method.is_slow and self._options.method == "fast":
            return 'it trains networks, which method="fast" leaves out'
        return reason

    def _judged(self, name: str, method: Method, target: TargetActions) -> Result:
        result = diagnosed(self.data, target, method.estimate(target), self._options.gamma)
        return result.changed(method=name, parts={name: result.quantities})


def _against(data: PreparedLog, result: Result, current: Result) -> Result:
    """A target's result with its gain over the present behavior, and not over the log's average."""
    note = "The behavior did not make the whole log, so the gain is over the behavior as it is now."
    predicted = behavior_check(data, result).predicted
    return result.changed(
        behavior=current.quantities, predicted_behavior=predicted, notes=(*result.notes, note)
    )


def _are_the_states(data: PreparedLog, options: Options) -> bool:
    """Whether the caller's features only number the states, as a table does."""
    features = options.features[0]
    if not options.is_cross_checked or data.states is None or data.actions is None:
        return False
    if not is_one_hot(features):
        return False
    cells = safe_encode(features, data.observations[data.state_examples]).indices
    return len(np.unique(cells)) == len(cells)


def _no_answer(data: PreparedLog, options: Options) -> Result:
    """Unknown, with the behavior's own figures as the guess."""
    logged = logged_quantities(data, options.gamma)
    unknown = {name: each._replace(bias=np.inf) for name, each in logged.items()}
    nothing = np.zeros(data.steps)
    return Result(unknown, logged, nothing, nothing, np.inf, [], predicted_behavior=np.nan)


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """BLAS has one thread, and the global generators that seed a learner are put back.

    Some imports, and some policies, draw from those.
    """
    torch = sys.modules.get("torch")
    states = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()  # noqa: NPY002
    try:
        with linalg.one_thread():
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
        if torch:
            torch.set_rng_state(states[2])


def _memory_gaps(data: PreparedLog) -> Finding | None:
    share = data.lengths[~data.from_reset].sum() / data.steps
    if not data.replayed or share < 0.01:
        return None
    return Finding(
        "memory_gaps",
        f"{share:.0%} of the steps follow a gap in their episode, where a recurrent policy's "
        "memory cannot be computed. It was started afresh there. Log whole episodes.",
    )
