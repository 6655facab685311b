"""Stable-Baselines3: its models as policies, and a callback that evaluates while one learns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from coptd_gym import _checks, _observations
from coptd_gym.evaluation import Report, compare
from coptd_gym.logs import Transitions, logged_columns
from coptd_gym.policies import SB3Policy, pair_up

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback
else:
    BaseCallback = _checks.import_extra("stable_baselines3.common.callbacks", "sb3").BaseCallback

__all__ = ["OffPolicyEvaluationCallback", "SB3Policy"]


class OffPolicyEvaluationCallback(BaseCallback):
    """Evaluates target policies on the steps that `model.learn()` takes anyway.

    Every `every` steps, and when learning ends, it runs `compare` on the last `window` steps and
    logs `ope/<target>/<quantity>` with its `_low` and `_high`. `reports` holds the latest reports.

    Targets see what the model sees. Under `VecNormalize` that keeps changing, so it is refused.
    """

    def __init__(
        self,
        targets: Mapping[str, Any],
        *,
        every: int = 10_000,
        window: int = 100_000,
        gamma: float | None = None,
        features: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(targets, Mapping) or not targets:
            raise ValueError(
                f'targets must be a dict such as {{"name": policy}}, got {targets!r:.80}.'
            )
        self._targets, self._features = dict(targets), features
        self._every, self._window = (
            _checks.integer("every", every),
            _checks.integer("window", window),
        )
        self._gamma = None if gamma is None else _checks.number("gamma", gamma, 0, 1)
        self._rows: list[tuple[Any, ...]] = []
        self._new_steps = 0
        self.reports: dict[str, Report] = {}

    def _on_training_start(self) -> None:
        model, env = self.model, self.training_env
        if model.get_vec_normalize_env() is not None:
            raise ValueError(
                "VecNormalize keeps changing observations and rewards, so its steps are not of one "
                "MDP. Put OffPolicyEvaluationWrapper inside it, or normalise with fixed statistics."
            )
        spaces = env.observation_space, env.action_space
        for target in self._targets.values():
            pair_up(None, target, *spaces)
        self._behavior = pair_up(model, None, *spaces)
        self._exploring = (
            pair_up(SB3Policy(model, epsilon=1.0), None, *spaces) if self._is_dqn() else None
        )
        spec = env.get_attr("spec")[0]
        self._time_limit = getattr(spec, "max_episode_steps", None)
        self._first = True

    def _is_dqn(self) -> bool:
        return hasattr(self.model, "exploration_rate")

    def _on_step(self) -> bool:
        model: Any = self.model
        count, step = self.training_env.num_envs, self.locals
        obs, new_obs = _split(model._last_obs, count), _split(step["new_obs"], count)
        actions = np.array(step["actions"]).reshape(
            count, *self.training_env.action_space.shape or ()
        )
        # DQN acts at random until learning starts. By now it has counted this step too.
        warming_up = (
            self._exploring is not None and model.num_timesteps - count < model.learning_starts
        )
        pair = self._exploring if warming_up and self._exploring else self._behavior
        probs = pair.many(obs, None, actions, None).behavior_prob
        for i, (done, info) in enumerate(zip(step["dones"], step["infos"], strict=True)):
            cut = bool(done and info.get("TimeLimit.truncated", False))
            after = _observations.snapshot(info["terminal_observation"]) if done else new_obs[i]
            reward = float(step["rewards"][i])
            self._rows.append(
                (obs[i], actions[i], reward, after, done and not cut, cut, probs[i], self._first, i)
            )
        self._first = False
        self._new_steps += count
        if self._new_steps >= self._every:
            self._evaluate()
        return True

    def _on_training_end(self) -> None:
        if self._new_steps:
            self._evaluate()
        self.logger.dump(self.num_timesteps)

    def _evaluate(self) -> None:
        self._new_steps = 0
        del self._rows[: -self._window]
        columns = logged_columns(self._rows)
        env = self.training_env
        log = Transitions(
            **columns,
            observation_space=env.observation_space,
            action_space=env.action_space,
            time_limit=self._time_limit,
        )
        gamma = self.model.gamma if self._gamma is None else self._gamma  # type: ignore[attr-defined]
        self.reports = dict(compare(log, self._targets, gamma=gamma, features=self._features))
        for name, report in self.reports.items():
            self.logger.record(f"ope/{name}/warnings", len(report.warnings))
            for quantity, estimate in report._estimates().items():
                for suffix, number in zip(("", "_low", "_high"), estimate, strict=True):
                    self.logger.record(f"ope/{name}/{quantity}{suffix}", number)


def _split(batch: Any, count: int) -> list[Any]:
    if isinstance(batch, dict):
        return [{key: np.array(part[i]) for key, part in batch.items()} for i in range(count)]
    return [_observations.restore(None, row) for row in np.array(batch)]
