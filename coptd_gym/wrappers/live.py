"""The latest steps of a wrapper, and reports on them."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict, Unpack

from coptd_gym._core import checks
from coptd_gym._core.observations import any_example
from coptd_gym.agents.intake import Lane
from coptd_gym.agents.linear import intake_of
from coptd_gym.agents.steps import pack
from coptd_gym.evaluation.studies import MethodName, evaluate
from coptd_gym.features.base import Features
from coptd_gym.logs.kept import Row, SeenMasks, described, needs_masks, spaces_of, stacked
from coptd_gym.logs.transitions import Transition, Transitions
from coptd_gym.policies.actions import is_countable
from coptd_gym.policies.kinds.base import PolicyLike
from coptd_gym.policies.ratios import PolicyPair, pair_up, required_target
from coptd_gym.reports.report import Report


def checked_estimators(estimators: Any) -> dict[str, Any]:
    """A new dict of the caller's own objects."""
    estimators = {} if estimators is None else estimators
    if not isinstance(estimators, Mapping):
        raise ValueError(
            f'estimators must be a dict such as {{"cop": agent}}, got {estimators!r:.80}.'
        )
    for name, estimator in estimators.items():
        if isinstance(estimator, type | dict) or not callable(getattr(estimator, "update", None)):
            raise ValueError(
                f"The estimator {name!r} must be an object with update(transition), got "
                f"{estimator!r:.80}."
            )
    if len({id(estimator) for estimator in estimators.values()}) < len(estimators):
        raise ValueError(
            "One estimator is listed twice, and would learn each step twice. Drop one."
        )
    return dict(estimators)


def pair_for(env: Any, behavior: Any, target: Any, only_keeps: bool) -> PolicyPair:
    """Steps that are only kept for reports need no importance ratio."""
    pair = pair_up(behavior, required_target(target), *spaces_of(env))
    pair.needs_ratio = not only_keeps
    if pair.needs_ratio and not is_countable(spaces_of(env)[1]):
        pair.require_densities(any_example(spaces_of(env)[0]))
    return pair


def deliver(estimators: dict[str, Any], transitions: list[Transition]) -> None:
    """Give each transition to each estimator, once all the built-in ones have admitted them all."""
    if not estimators:
        return
    admitted, others = [], []
    for ahead, transition in enumerate(transitions):
        step = pack(transition)
        for estimator in estimators.values():
            if intake := intake_of(estimator):
                admitted.append((intake, step, intake.admit(step, transition, ahead)))
            else:
                others.append((estimator, transition))
    for intake, step, feeds in admitted:
        intake.accept(step, feeds)
    for estimator, transition in others:
        estimator.update(transition)


class ReportOptions(TypedDict, total=False):
    behavior: PolicyLike | None
    gamma: float
    features: Features | None
    seed: int | None
    method: MethodName
    history: int


class LiveReports:
    """What both wrappers offer on the steps that they keep."""

    env: Any

    def _keep_steps(self, keep: int | None, target: Any) -> None:
        self._kept: collections.deque[Row] = collections.deque(
            maxlen=checks.integer("keep", keep or 0, 0)
        )
        self._target = target

    def _waiting(self) -> Iterable[tuple[Any, Any]]:
        """The present observations, each with its action mask."""
        raise NotImplementedError

    def log(self) -> Transitions:
        """The latest `keep` steps, oldest first, with `rho` for the wrapper's target.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> env = cg.OffPolicyEvaluationWrapper(
        ...     gym.make("FrozenLake-v1"), cg.Uniform(), [0.1, 0.4, 0.4, 0.1], keep=100)
        >>> _ = env.reset(seed=0), env.step(1)
        >>> env.log().rho
        array([1.6])

        Raises:
            ValueError: If no steps are kept.
        """
        if not self._kept:
            advice = "Take some first." if self._kept.maxlen else "Give the wrapper keep=100_000."
            raise ValueError(f"No steps have been kept. {advice}")
        return stacked(self._kept, with_rho=True, **described(self.env))

    def report(self, target: PolicyLike | None = None, **options: Unpack[ReportOptions]) -> Report:
        """Evaluate the kept steps, with the probabilities that the behavior had at the time.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> env = cg.OffPolicyEvaluationWrapper(
        ...     gym.make("FrozenLake-v1"), cg.Uniform(), [0.1, 0.4, 0.4, 0.1], keep=1000)
        >>> _ = env.reset(seed=0)
        >>> for _ in range(3000):
        ...     if any(env.step()[2:4]):
        ...         _ = env.reset()
        >>> env.report().steps
        1000

        Args:
            target: By default, the wrapper's own.
            **options: The options of `evaluate`. On continuous states, `method="fast"` takes
                seconds.

        Returns:
            What `evaluate` gives for `log()`.

        Raises:
            ValueError: If too few steps are kept, or as `evaluate` does.
        """
        log = self.log()
        if target is None:
            target = self._target
        else:
            log.rho = None
        if needs_masks(target, self.env):
            masks = SeenMasks()
            masks.add_run(self._kept, self._waiting())
            target = masks.applied_to(target, self.env)
        return evaluate(log, target, **options)


def open_lane(estimators: dict[str, Any]) -> Lane | None:
    intakes = [intake for each in estimators.values() if (intake := intake_of(each))]
    return Lane.opened(intakes) if len(intakes) == len(estimators) else None
