"""Stable-Baselines3: its models as policies, and a callback that evaluates while one learns."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from coptd_gym._core import checks
from coptd_gym.evaluation.live import LiveRun, Request
from coptd_gym.evaluation.offline import MethodName, check_targets
from coptd_gym.evaluation.pipeline import METHOD_NAMES, checked_options
from coptd_gym.features.base import Features
from coptd_gym.integrations.training_steps import TrainingSteps
from coptd_gym.logs.kept import KeptSteps
from coptd_gym.policies.kinds.base import PolicyLike
from coptd_gym.policies.kinds.sb3 import SB3Policy
from coptd_gym.policies.ratios import pair_up
from coptd_gym.reports.report import Report

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback
else:
    BaseCallback = checks.import_extra("stable_baselines3.common.callbacks", "sb3").BaseCallback


__all__ = ["OffPolicyEvaluationCallback", "SB3Policy"]

_EFFORT = 0.2  # Looks are many, and must not hold up the learner.
# The logger is told which outputs to leave out.
_NOT_ON_SCREEN, _NOT_IN_FILES = ("stdout", "log"), ("csv", "json", "tensorboard")


class OffPolicyEvaluationCallback(BaseCallback):
    """Evaluates target policies on the steps that `model.learn()` takes anyway.

    >>> callback = OffPolicyEvaluationCallback()  # doctest: +SKIP
    >>> model.learn(50_000, callback=callback)  # doctest: +SKIP
    >>> print(callback.reports["greedy"])  # doctest: +SKIP

    It logs each report's `metrics()` under `ope/<target>/`. Under `VecNormalize`, targets
    see raw observations, and rewards are reported raw.

    Args:
        targets: The policies to judge, by name. By default it is the model's own greedy policy,
            under the name "greedy".
        every: The steps between two evaluations. There is one more when learning ends.
        window: How many of the latest steps each one uses.
        gamma: By default, the model's.
        features: The same as for `evaluate`.
        method: The same as for `evaluate`. With "fast", no network is trained.

    Attributes:
        reports: The latest report on each target.

    Raises:
        ValueError: As learning starts, if a target does not suit the environment or the method.
    """

    def __init__(
        self,
        targets: Mapping[str, PolicyLike] | None = None,
        *,
        every: int = 10_000,
        window: int = 100_000,
        gamma: float | None = None,
        features: Features | None = None,
        method: MethodName = "auto",
    ) -> None:
        super().__init__()
        if targets is not None:
            check_targets(targets)
        checks.choice("method", method, METHOD_NAMES)
        self._given, self._features, self._method = dict(targets or {}), features, method
        self._every = checks.integer("every", every)
        self._gamma = None if gamma is None else checks.number("gamma", gamma, 0, 1)
        self._window = checks.integer("window", window)
        self._steps: TrainingSteps | None = None
        self._new_steps = 0
        self.reports: dict[str, Report] = {}

    def _on_training_start(self) -> None:
        self._steps = steps = TrainingSteps(self.model, self._steps)
        if not steps.is_same_task:
            self._run = LiveRun(KeptSteps(self._window, steps.obs[0]), dict, _EFFORT)
        self._run.describe = steps.described
        self._targets = self._given or {"greedy": SB3Policy(self.model, greedy=True)}
        for name, target in self._targets.items():
            pair = pair_up(None, target, steps.observation_space, steps.action_space)
            steps.info_keys.update(pair.info_keys)
            if self._method in ("fast", "linear") and not steps.gives_ratio(pair):
                raise ValueError(
                    f"{name!r} has no importance ratio to this learner, which the fast methods "
                    'need. Pass method="auto" for the learned model.'
                )

    def _on_step(self) -> bool:
        assert self._steps is not None
        rows = self._steps.take(self.locals)
        self._run.add_rows(rows)
        self._new_steps += len(rows)
        if self._new_steps >= self._every:
            self._evaluate()
        return True

    def _on_training_end(self) -> None:
        if self._new_steps:
            self._evaluate()
        self.logger.dump(self.num_timesteps)

    def _evaluate(self) -> None:
        assert self._steps is not None
        self._new_steps = 0
        gamma = self.model.gamma if self._gamma is None else self._gamma  # type: ignore[attr-defined]
        try:
            options = checked_options(gamma, self._method, self._features)
            self.reports = self._run.reports(Request(self._targets, None, options))
        except ValueError as error:  # a failed evaluation must not cost the training run
            warnings.warn(
                f"Off-policy evaluation failed at step {self.num_timesteps:,}: {error}",
                stacklevel=2,
            )
            return
        for place, name in enumerate(self._targets):
            report = self.reports[name]
            # The console cuts long keys short, and then refuses those that look alike.
            tag = f"ope/{place + 1}.{str(name).replace('/', '_')[:8]}"
            for key, number in report.metrics(f"ope/{name}/").items():
                self.logger.record(key, number, _NOT_ON_SCREEN)
            self.logger.record(f"{tag} warnings", len(report.warnings), _NOT_IN_FILES)
            for quantity, estimate in report.estimates.items():
                self.logger.record(f"{tag} {quantity}", str(estimate), _NOT_IN_FILES)
