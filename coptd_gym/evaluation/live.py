"""Repeated looks at a log that grows, each of which goes on from the last."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from coptd_gym._core import linalg
from coptd_gym._core.checks import Array
from coptd_gym._core.errors import SupportError
from coptd_gym.evaluation.evaluator import NoMethodError
from coptd_gym.evaluation.hidden_state import drift
from coptd_gym.evaluation.methods.interface import Settings
from coptd_gym.evaluation.studies import LEAST_STEPS
from coptd_gym.evaluation.study import Answers, Study
from coptd_gym.features.base import Features
from coptd_gym.logs.episodes.settling import settled
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.replay import logged_ratios
from coptd_gym.logs.transitions import Transitions
from coptd_gym.policies.actors import Actor
from coptd_gym.reports.building import Evaluation, unknown_report
from coptd_gym.reports.findings import Finding
from coptd_gym.reports.intervals import QUANTITIES, Confidence, Measurement
from coptd_gym.reports.report import Report

_EFFORT = 0.6  # Later looks go on training, so each may spend less than a single evaluation.
_LITTLE_NEWS = 0.02  # With a smaller share of new steps, networks are not trained again.
_RECHECK = 0.25  # After this share of new steps, hidden state and drift are looked for again.
_MOST_STATES = 5000  # With more, a table is too slow to solve between two frames.
_PROBED = 1000  # steps
_STILL_WAITING = 2000  # steps, after which a task with no time limit is taken to go on for ever
_NO_END = (
    "No episode has ended yet, so the episode return and the discounted return are unknown. Look "
    "again after some have ended."
)


class Question(NamedTuple):
    """What is asked at a look. A look goes on from the last only if it asks the same."""

    gamma: float
    horizon: int | None = None
    encoder: Callable[[Any], Any] | None = None
    method: str = "auto"
    features: Features | None = None


class Look(NamedTuple):
    """The arguments of `LiveEvaluation.reports`, which can be sent to another process."""

    log: Transitions | None
    seen: int
    targets: Mapping[str, Any]
    behavior: Any
    question: Question
    confidence: Confidence


class _LastLook(NamedTuple):
    question: Question
    seen: int
    answers: Answers
    fingerprints: list[Array]
    carried: dict[Any, Any]
    checked_at: int  # When hidden state and drift were last looked for, and what was found.
    lags: int
    drift: Finding | None


class LiveEvaluation:
    """It changes only when a look is complete, so an interrupted one leaves it as it was."""

    def __init__(self, effort: float = _EFFORT) -> None:
        self._effort = effort
        self._last: _LastLook | None = None

    def reports(
        self,
        log: Transitions | None,
        seen: int,
        targets: Mapping[str, Any],
        behavior: Any,
        question: Question,
        confidence: Confidence,
    ) -> dict[str, Report]:
        """`log` holds the latest of the `seen` steps. Its probabilities are those of their time."""
        steps = 0 if log is None else len(log)
        episodes = 0 if log is None else int(np.count_nonzero(log.terminated | log.truncated))
        if log is None or steps < LEAST_STEPS or (log.time_limit and not episodes):
            reason = (
                f"{steps} steps are too few to say anything. Take more." if episodes else _NO_END
            )
        else:
            try:
                with linalg.one_thread():
                    answers = self._answers(log, seen, list(targets.values()), behavior, question)
                    found = _with_returns(answers).reports(question.gamma, None, confidence)
                return dict(zip(targets, found, strict=True))
            except NoMethodError as error:
                reason = f"{error} Look again after more steps." if episodes else _NO_END
        return dict.fromkeys(
            targets, unknown_report(reason, steps, episodes, question.gamma, confidence)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}  # A copy trains afresh, and needs no JAX to be read.

    def _answers(
        self, log: Transitions, seen: int, policies: list[Any], behavior: Any, question: Question
    ) -> Answers:
        last = self._last if self._last and self._last.question == question else None
        if last and last.fingerprints and seen - last.seen <= _LITTLE_NEWS * len(log):
            now = _fingerprints(last.answers.data, policies)
            if len(now) == len(last.fingerprints) and all(
                map(np.array_equal, now, last.fingerprints)
            ):
                return last.answers
        carried = dict(last.carried) if last else {}
        settings = Settings(
            question.gamma, question.features, 0, question.encoder, self._effort, carried
        )
        if any(
            Actor("target", each, *_spaces(log)).has_memory
            for each in (*policies, behavior)
            if each is not None
        ):
            log = _from_resets(log)
        is_counted = last is not None and last.answers.evaluations[0].method == "tabular"
        if not _is_steady(log, behavior):
            behavior = None
        study = Study(
            settled(log),
            behavior,
            policies,
            question.method,
            settings,
            0,
            question.horizon,
            True,
            seen - len(log),
        )
        if last and seen - last.checked_at < _RECHECK * len(log):
            (answers, lags), checked_at, drifted = (
                study.answers(last.lags),
                last.checked_at,
                last.drift,
            )
        else:
            answers, lags = study.answers(
                last.lags if last and last.lags and not is_counted else None
            )
            checked_at, drifted = seen, drift(answers.data, answers.prediction_errors)
        answers = answers.warned(drifted)
        # Only networks are slow enough to be worth the risk of a stale answer.
        fingerprints = _fingerprints(answers.data, policies) if carried else []
        self._last = _LastLook(
            question, seen, answers, fingerprints, carried, checked_at, lags, drifted
        )
        return answers


def _spaces(log: Transitions) -> tuple[Any, Any]:
    return log.observation_space, log.action_space


def _fingerprints(data: PreparedLog, policies: list[Any]) -> list[Array]:
    """What each policy does on some of the steps."""
    found = []
    for policy in policies:
        actor = Actor("target", policy, *_spaces(data.log))
        if actor.has_memory:
            found.append(logged_ratios(data.log[:_PROBED], policy, None)[0])
        else:
            points = slice(None, None, 1 + data.steps // _PROBED)
            found.append(actor.fingerprint(data.observed(points), data.contexts(points, actor)))
    return found


def _is_steady(log: Transitions, behavior: Any) -> bool:
    """Whether the behavior as it is now would have made the log, so that it can be simulated."""
    if behavior is None or log.behavior_prob is None:
        return False
    has_memory = Actor("behavior", behavior, *_spaces(log)).has_memory
    some = log[:_PROBED] if has_memory else log[:: 1 + len(log) // _PROBED]
    try:
        return np.allclose(
            logged_ratios(some, behavior, behavior)[1], np.asarray(some.behavior_prob), 1e-3
        )
    except SupportError:
        return False


def _from_resets(log: Transitions) -> Transitions:
    """Without the episodes whose start is no longer kept, since their memories are unknown."""
    is_kept = np.zeros(len(log), bool)
    for stream in np.unique(log.stream):
        own = log.stream == stream
        is_kept[own] = np.maximum.accumulate(log.first[own])
    return log[is_kept] if is_kept.any() and not is_kept.all() else log


def _with_returns(answers: Answers) -> Answers:
    """Where no episode has ended, the returns are shown as unknown beside the average reward."""
    data = answers.data
    if data.episodes:
        return answers
    unknown = dict.fromkeys(
        QUANTITIES[:2], Measurement(math.nan, data.by_block(np.zeros(data.steps)), bias=math.inf)
    )
    evaluations = []
    for method, result, _ in answers.evaluations:
        widened = dataclasses.replace(
            result, quantities=unknown | result.quantities, behavior=unknown | result.behavior
        )
        if data.steps >= _STILL_WAITING:
            widened = dataclasses.replace(
                widened, note="No episode has ended, so only the average reward is known."
            )
        evaluations.append(Evaluation(method, widened, {next(iter(method.split("+"))): widened}))
    early = Finding("too_early", _NO_END, QUANTITIES[:2]) if data.steps < _STILL_WAITING else None
    return answers._replace(evaluations=evaluations).warned(early)


def is_quick_to_estimate(env: gym.Env[Any, Any]) -> bool:
    """Whether a look needs only a small table."""
    spaces = env.observation_space, env.action_space
    return all(isinstance(each, gym.spaces.Discrete) and each.n <= _MOST_STATES for each in spaces)
