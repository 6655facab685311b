"""One evaluation of some targets on one log."""

import dataclasses
from typing import Any, NamedTuple

from coptd_gym._core.checks import Array
from coptd_gym._core.frames import Frames
from coptd_gym.evaluation.evaluator import Evaluator
from coptd_gym.evaluation.hidden_state import hidden_state, lags_that_matter
from coptd_gym.evaluation.methods.interface import Settings
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.runs import is_discrete
from coptd_gym.logs.targets import Behavior, TargetActions, actor_of
from coptd_gym.logs.transitions import Transitions, with_frames
from coptd_gym.policies.logged import action_space_of
from coptd_gym.reports.building import Evaluation, report_of
from coptd_gym.reports.findings import Finding
from coptd_gym.reports.intervals import Confidence
from coptd_gym.reports.report import Report
from coptd_gym.reports.results import reaching


class Answers(NamedTuple):
    """Everything from which reports can be made, at any level."""

    data: PreparedLog
    targets: list[TargetActions]
    evaluations: list[Evaluation]
    prediction_errors: tuple[Array, Array] | None = None

    def reports(self, gamma: float, by: str | None, confidence: Confidence) -> list[Report]:
        return [
            report_of(self.data, target, evaluation, gamma, by, confidence)
            for target, evaluation in zip(self.targets, self.evaluations, strict=True)
        ]

    def warned(self, finding: Finding | None) -> "Answers":
        if finding is None:
            return self
        return self._replace(
            evaluations=[
                each._replace(
                    result=dataclasses.replace(
                        each.result, findings=[*each.result.findings, finding]
                    )
                )
                for each in self.evaluations
            ]
        )


@dataclasses.dataclass
class Study:
    """A question about a log.

    Attributes:
        behavior: The policy that made the log, if it is known.
        trusts_log: Whether the log's own probabilities count, and `behavior` is only simulated.
        first_serial: How many steps of a live run came before the log.
    """

    log: Transitions
    behavior: Any
    policies: list[Any]
    method: str
    settings: Settings
    history: int = 0
    horizon: int | None = None
    trusts_log: bool = False
    first_serial: int = 0

    def __post_init__(self) -> None:
        log = self.log = with_frames(self.log)
        self._space = space = action_space_of(log, [*self.policies, self.behavior])
        self._actors = [actor_of("target", each, log, space) for each in self.policies]
        self._own_actor = actor_of("behavior", self.behavior, log, space)
        self._acting = [each for each in (self._own_actor, *self._actors) if each]
        if not self.history and any(each.has_memory for each in self._acting):
            # A policy needs a memory where the observation lacks something, such as a speed.
            self.history = 1 if isinstance(log.obs, Frames) else 0 if is_discrete(log.obs) else 2

    def answers(self, lags: int | None = None) -> tuple[Answers, int]:
        """Also how many earlier steps were found to matter. With `lags`, that is taken as known."""
        history = self.history
        if lags and not is_discrete(self.log.obs):
            return self._answers(history + lags).warned(hidden_state(history + lags, False)), lags
        data, targets, evaluator = self._prepared(history)
        errors = evaluator.prediction_errors(targets)
        lags = lags_that_matter(data, errors) if lags is None else lags
        if lags and errors is not None:  # A second model is costly, so only the better one is used.
            return self._answers(history + lags).warned(hidden_state(history + lags, False)), lags
        found = evaluator(targets)
        if lags:
            deeper, finding = self._answers(history + lags), hidden_state(history + lags, True)
            found = [
                each._replace(result=reaching(each.result, other.result, finding))
                for each, other in zip(found, deeper.evaluations, strict=True)
            ]
        return Answers(data, targets, found, errors).warned(self._gaps(data)), lags

    def _answers(self, history: int) -> Answers:
        data, targets, evaluator = self._prepared(history)
        return Answers(data, targets, evaluator(targets), evaluator.prediction_errors(targets))

    def _prepared(self, history: int) -> tuple[PreparedLog, list[TargetActions], Evaluator]:
        data = PreparedLog(
            self.log, self._space, history, self._acting, self.horizon, self.first_serial
        )
        behavior = Behavior(data, None if self.trusts_log else self.behavior, self._own_actor)
        evaluator = Evaluator(data, behavior, self.method, self.settings)
        logged_rho = data.log.rho if len(self.policies) == 1 else None  # It is for one target only.
        targets = [
            TargetActions(data, policy, actor, behavior, logged_rho)
            for policy, actor in zip(self.policies, self._actors, strict=True)
        ]
        return data, targets, evaluator

    @staticmethod
    def _gaps(data: PreparedLog) -> Finding | None:
        share = data.lengths[~data.from_reset].sum() / data.steps
        if not data.replayed or share < 0.01:
            return None
        return Finding(
            "memory_gaps",
            f"{share:.0%} of the steps follow a gap in their episode, where a recurrent policy's "
            "memory cannot be computed. It was started afresh there. Log whole episodes.",
        )
