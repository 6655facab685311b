"""The steps of a Stable-Baselines3 learner, as its environment gave them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import as_rows, restore, snapshot
from coptd_gym.logs.kept import Row, stacked
from coptd_gym.logs.transitions import Transitions
from coptd_gym.policies.kinds.continuous import INSIDE
from coptd_gym.policies.kinds.discrete import Uniform
from coptd_gym.policies.kinds.sb3 import SB3Policy
from coptd_gym.policies.ratios import NoRatioError, PolicyPair, pair_up


class TrainingSteps:
    """For one call of `learn`. `before` is that of the call before it, if there was one.

    Attributes:
        waiting: The latest observations, each with its action mask.
    """

    def __init__(self, model: Any, before: "TrainingSteps | None") -> None:
        self.model = model
        self._env = model.get_env()
        self._normalizer = model.get_vec_normalize_env()
        self.observation_space, self.action_space = (
            self._env.observation_space,
            self._env.action_space,
        )
        self._limit = getattr(self._env.get_attr("spec")[0], "max_episode_steps", None)
        self._is_continuous = isinstance(self.action_space, spaces.Box)
        self.obs = self._raw(_last_obs(model))
        self._behavior, self._random = self._pairs()
        self.waiting: list[tuple[Any, Any]] = []
        self.is_same_task = before is not None and before.model is model
        goes_on = (
            before is not None
            and self.is_same_task
            and model.num_timesteps > 0
            and _equal(before.obs, self.obs)
        )
        # `learn` resets the environments when it counts from 0. Else this is mid-episode, or a gap.
        self.first: Array = (
            before.first
            if before and goes_on
            else np.full(self._env.num_envs, self.is_same_task or model.num_timesteps == 0)
        )

    def gives_ratio(self, target: PolicyPair) -> bool:
        try:
            target.require_densities(self.obs[0])
        except NoRatioError:
            return False
        return self._behavior is not None or not self._is_continuous

    def take(self, step: dict[str, Any]) -> list[Row]:
        """`step` holds the learner's local variables, just after the environments stepped."""
        model, count = self.model, self._env.num_envs
        obs, self.obs = self.obs, self._raw(step["new_obs"])
        actions = np.array(step["actions"]).reshape(count, *self.action_space.shape)
        if self._is_continuous and self._behavior is None:  # they may have been rescaled on the way
            actions = np.array(step.get("clipped_actions", actions)).reshape(actions.shape)
        masks = step.get("action_masks")
        rewards = self._normalizer.get_original_reward() if self._normalizer else step["rewards"]
        probs, rows = self._probabilities(_split(_last_obs(model), count), masks, actions), []
        for i, (done, info) in enumerate(zip(step["dones"], step["infos"], strict=True)):
            cut = bool(done and info.get("TimeLimit.truncated", False))
            after = self._last_observation(info["terminal_observation"]) if done else self.obs[i]
            mask = None if masks is None else np.array(masks[i])
            rows.append(
                (
                    obs[i],
                    actions[i],
                    float(rewards[i]),
                    after,
                    done and not cut,
                    cut,
                    np.nan,
                    self.first[i],
                    i,
                    probs[i],
                    mask,
                )
            )
        self.first = np.array(step["dones"], bool)
        if masks is not None:
            self.waiting = list(zip(self.obs, self._env.env_method("action_masks"), strict=True))
        return rows

    def log(self, rows: Iterable[Row]) -> Transitions:
        return stacked(
            rows,
            observation_space=self.observation_space,
            action_space=self.action_space,
            time_limit=self._limit,
        )

    def _pairs(self) -> tuple[PolicyPair | None, PolicyPair | None]:
        """The learner and its warm-up, where their probabilities can be known."""
        model, given = self.model, (self.observation_space, self.action_space)
        if getattr(model, "use_sde", False) or getattr(model, "action_noise", None) is not None:
            return None, None
        pair = pair_up(SB3Policy(model, vec_normalize=False), None, *given)
        try:
            pair.require_densities(self.obs[0])
        except NoRatioError:
            return None, None
        return pair, pair_up(Uniform(), None, *given) if hasattr(model, "learning_starts") else None

    def _probabilities(self, seen: list[Any], masks: Any, actions: Array) -> Array:
        model, pair = self.model, self._behavior
        if pair is None:
            return np.full(len(actions), np.nan)
        if self._random is not None:
            # By now the learner has counted this step too.
            pair = (
                self._random if model.num_timesteps - len(actions) < model.learning_starts else pair
            )
            if self._is_continuous:  # squashed actions round onto their bounds
                middle = (self.action_space.high + self.action_space.low) / 2
                reach = (self.action_space.high - self.action_space.low) / 2
                actions[:] = actions.clip(middle - INSIDE * reach, middle + INSIDE * reach)
        return np.asarray(pair.many(seen, masks, actions, None).behavior_prob)

    def _raw(self, batch: Any) -> list[Any]:
        return _split(
            self._normalizer.get_original_obs() if self._normalizer else batch, self._env.num_envs
        )

    def _last_observation(self, obs: Any) -> Any:
        """It comes only normalised. The statistics have not moved since, so that can be undone."""
        return snapshot(self._normalizer.unnormalize_obs(obs) if self._normalizer else obs)


def _split(batch: Any, count: int) -> list[Any]:
    if isinstance(batch, dict):
        return [{key: np.array(part[i]) for key, part in batch.items()} for i in range(count)]
    return [restore(None, row) for row in np.array(batch)]


def _equal(one: list[Any], other: list[Any]) -> bool:
    return np.array_equal(as_rows(one), as_rows(other))


def _last_obs(model: Any) -> Any:
    """The observations that the learner acted on. Stable-Baselines3 has no public name for them."""
    return model._last_obs  # noqa: SLF001
