"""Weighting single decisions by their importance ratio, with a reward model where one helps."""

import functools

import numpy as np

from coptd_gym.evaluation.data import (
    QUANTITIES,
    Measurement,
    TargetActions,
    beyond_the_log,
    effective_sample_size,
    logged_mean,
)
from coptd_gym.evaluation.methods._importance._reward_model import RewardModel
from coptd_gym.evaluation.methods._interface import Method, MethodResult, Role

_HELPS = 0.999  # of the reward's variance, which the model's squared error must be under
_PLENTY = 1000  # effective steps


class ImportanceMethod(Method):
    def obstacle(self, target: TargetActions) -> str | None:
        if not self.data.is_single_decisions or target.rho is None:
            return "it needs episodes of one step, and the behavior's probabilities"
        return None

    def role(self, target: TargetActions) -> Role:
        assert target.rho is not None
        is_enough = self.data.actions is not None or effective_sample_size(target.rho) >= _PLENTY
        return "alone" if is_enough else "unsuited"

    def estimate(self, target: TargetActions) -> MethodResult:
        assert target.rho is not None
        data, reward, model = self.data, self.data.log.reward, self._model
        weights = target.rho / max(target.rho.sum(), 1e-300)
        q, v = np.zeros((2, data.steps))
        if model is not None:
            q = model.taken
            v = np.concatenate(
                [
                    (model.every_action(part) * target.probs_at(part)).sum(axis=1)
                    for part in data.parts()
                ]
            )
        correction = float(weights @ (reward - q))
        terms = (v - v.mean()) / data.steps + weights * (reward - q - correction)
        # Rare rewards may have missed the heavy steps, so allow for one more on a typical one.
        value = Measurement(
            v.mean() + correction, data.by_block(terms), (np.ptp(reward) * (weights @ weights)) ** 2
        )
        is_uncovered = target.behavior.is_estimated and target.rho.mean() < 0.85
        return MethodResult(
            quantities=dict.fromkeys(QUANTITIES, value),
            behavior=dict.fromkeys(QUANTITIES, logged_mean(data)),
            weights=weights,
            shares=np.full(data.steps, 1 / data.steps),
            residual=float(np.var(reward - q)),
            length=1.0,
            findings=[beyond_the_log(QUANTITIES)] if is_uncovered else [],
            values=None if model is None else np.stack([q, v, 0 * v]),
            rests_on_rho=True,
            note="Steps were weighted by their importance ratio, "
            + (
                "self-normalised." if model is None else "doubly robust with a fitted reward model."
            ),
        )

    @functools.cached_property
    def _model(self) -> RewardModel | None:
        if self.data.actions is None:
            return None
        model, reward = RewardModel(self.data), self.data.log.reward
        return model if np.mean((reward - model.taken) ** 2) < _HELPS * reward.var() else None
