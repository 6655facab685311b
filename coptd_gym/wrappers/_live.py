"""The latest steps of a wrapper, and reports on them."""

import collections
from collections.abc import Iterable
from typing import Any, TypedDict, Unpack

from coptd_gym import _checks
from coptd_gym.evaluation import MethodName, Report, evaluate
from coptd_gym.features import Features
from coptd_gym.logs import Transitions
from coptd_gym.policies import PolicyLike
from coptd_gym.sources import Row, SeenMasks, described, needs_masks, stacked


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
            maxlen=_checks.integer("keep", keep or 0, 0)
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
            ValueError: if no steps are kept.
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
            target: by default, the wrapper's own.
            **options: those of `evaluate`. On continuous states, `method="fast"` takes seconds.

        Returns:
            What `evaluate` gives for `log()`.

        Raises:
            ValueError: if too few steps are kept, or as `evaluate` does.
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
