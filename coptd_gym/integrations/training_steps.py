"""The steps of a Stable-Baselines3 learner, as its environment gave them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import as_rows, restore, snapshot
from coptd_gym._core.tensors import plain
from coptd_gym.envs.inspection import declared_limit, drift_warnings
from coptd_gym.logs.kept import UNKNOWN_TIME, AnyRow
from coptd_gym.policies.contexts import MASK, Context, info_reader
from coptd_gym.policies.kinds.continuous import INSIDE
from coptd_gym.policies.kinds.discrete import Uniform
from coptd_gym.policies.kinds.sb3 import SB3Policy
from coptd_gym.policies.ratios import NoRatioError, PolicyPair, pair_up


class _RawObservations:
    """It undoes the normalising and transposing that lie between the environment and the learner.

    Attributes:
        space: Of one such observation.
    """

    def __init__(self, model: Any) -> None:
        env = model.get_env()
        self._normalizer = model.get_vec_normalize_env()
        stack = list(_layers(env))
        self._transposer = (
            stack[0]
            if type(stack[0]).__name__ == "VecTransposeImage" and not stack[0].skip
            else None
        )
        self.space = stack[1].observation_space if self._transposer else env.observation_space
        self._is_normalized = self._normalizer is not None and self._normalizer.norm_obs
        self.warnings: list[str] = []
        if self._is_normalized and self._normalizer.observation_space.shape != self.space.shape:
            self._is_normalized = False
            self.warnings.append(
                "A wrapper such as VecFrameStack lies around VecNormalize, so targets see "
                "normalised observations, whose statistics drift. Put VecNormalize outermost."
            )
        if self._is_normalized:
            self.space = self._normalizer.venv.observation_space
        self._count = env.num_envs

    def latest(self, batch: Any) -> list[Any]:
        if self._is_normalized:
            return _split(self._normalizer.get_original_obs(), self._count)
        return [self._turned_back(obs) for obs in _split(batch, self._count)]

    def final(self, obs: Any) -> Any:
        """It comes only normalised. The statistics have not moved since, so that can be undone."""
        obs = self._turned_back(snapshot(obs))
        return (
            _in_dtypes(self.space, self._normalizer.unnormalize_obs(obs))
            if self._is_normalized
            else obs
        )

    def _turned_back(self, obs: Any) -> Any:
        if self._transposer is None:
            return obs
        if not isinstance(obs, dict):
            return np.moveaxis(obs, 0, -1)
        keys = self._transposer.image_space_keys
        return {key: np.moveaxis(part, 0, -1) if key in keys else part for key, part in obs.items()}


def _layers(env: Any) -> Iterator[Any]:
    yield env
    if "venv" in vars(env):
        yield from _layers(env.venv)


def _in_dtypes(space: Any, obs: Any) -> Any:
    if isinstance(obs, dict):
        return {key: _in_dtypes(space[key], part) for key, part in obs.items()}
    return (obs if space.dtype.kind == "f" else np.round(obs)).astype(space.dtype)


class TrainingSteps:
    """For one call of `learn`. `before` is that of the call before it, if there was one.

    Attributes:
        info_keys: The entries of the info that targets read.
    """

    def __init__(self, model: Any, before: "TrainingSteps | None") -> None:
        self.model = model
        self._env = model.get_env()
        self._normalizer, self._raw = model.get_vec_normalize_env(), _RawObservations(model)
        self.observation_space, self.action_space = self._raw.space, self._env.action_space
        self._is_continuous = isinstance(self.action_space, spaces.Box)
        self.obs = self._raw.latest(_last_obs(model))
        self._behavior, self._random = self._pairs()
        self.info_keys: set[str] = set()
        self.is_same_task = before is not None and before.model is model
        goes_on = (
            before is not None
            and self.is_same_task
            and model.num_timesteps > 0
            and _equal(before.obs, self.obs)
        )
        # `learn` resets the environments when it counts from 0. Else this is mid-episode, or a gap.
        is_reset = self.is_same_task or model.num_timesteps == 0
        self.time: Array = (
            before.time
            if before and goes_on
            else np.full(self._env.num_envs, 0 if is_reset else UNKNOWN_TIME)
        )
        self.infos: list[Any] = (
            before.infos if before and goes_on else list(self._env.unwrapped.reset_infos)
        )

    def gives_ratio(self, target: PolicyPair) -> bool:
        try:
            target.require_densities(self.obs[0])
        except NoRatioError:
            return False
        return self._behavior is not None or not self._is_continuous

    def take(self, step: dict[str, Any]) -> list[AnyRow]:
        """`step` holds the learner's local variables, just after the environments stepped."""
        count = self._env.num_envs
        obs, self.obs = self.obs, self._raw.latest(step["new_obs"])
        actions = np.array(step["actions"]).reshape(count, *self.action_space.shape)
        if (
            self._is_continuous and self._behavior is None
        ):  # They may have been rescaled on the way.
            actions = np.array(step.get("clipped_actions", actions)).reshape(actions.shape)
        rewards = self._normalizer.get_original_reward() if self._normalizer else step["rewards"]
        read, masks = info_reader(None, (MASK, *self.info_keys)), step.get("action_masks")
        infos, next_infos = list(map(read, self.infos)), list(map(read, step["infos"]))
        if masks is not None:
            for i, following in enumerate(self._env.env_method("action_masks")):
                infos[i][MASK] = np.array(masks[i])
                if not step["dones"][i]:
                    next_infos[i][MASK] = np.array(following)
        probs, rows = self._probabilities(step, infos, actions), list[AnyRow]()
        for i, (done, info) in enumerate(zip(step["dones"], step["infos"], strict=True)):
            cut = bool(done and info.get("TimeLimit.truncated", False))
            after = self._raw.final(info["terminal_observation"]) if done else self.obs[i]
            outcome = float(rewards[i]), after, done and not cut, cut
            rows.append(
                (
                    obs[i],
                    actions[i],
                    *outcome,
                    np.nan,
                    not self.time[i],
                    i,
                    probs[i],
                    infos[i],
                    next_infos[i],
                    int(self.time[i]),
                    None,
                )
            )
            self.infos[i] = self._env.unwrapped.reset_infos[i] if done else info
        self.time = np.where(step["dones"], 0, self.time + 1)
        return rows

    def described(self) -> dict[str, Any]:
        """What a log should know of the environment."""
        inner = getattr(self._env.unwrapped, "envs", [None])[0]
        warnings = [*self._raw.warnings, *(drift_warnings(inner) if inner else ())]
        spec = self._env.get_attr("spec")[0]
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "time_limit": declared_limit(inner)
            if inner
            else getattr(spec, "max_episode_steps", None),
            "notes": warnings,
            "warnings": warnings,
        }

    def _pairs(self) -> tuple[PolicyPair | None, PolicyPair | None]:
        """The learner and its warm-up, where their probabilities can be known."""
        model, given = self.model, (self._env.observation_space, self.action_space)
        if getattr(model, "use_sde", False) or getattr(model, "action_noise", None) is not None:
            return None, None
        pair = pair_up(SB3Policy(model, vec_normalize=False), None, *given)
        try:
            pair.require_densities(_split(_last_obs(model), 1)[0])
        except NoRatioError:
            return None, None
        return pair, pair_up(Uniform(), None, *given) if hasattr(model, "learning_starts") else None

    def _probabilities(self, step: dict[str, Any], infos: list[Any], actions: Array) -> Array:
        model, pair = self.model, self._behavior
        if pair is None:
            return np.full(len(actions), np.nan)
        if (
            "log_probs" in step and not self._is_continuous
        ):  # An on-policy learner has them already.
            return np.exp(plain(step["log_probs"]).astype(float)).clip(max=1)
        if self._random is not None:
            # By now the learner has counted this step too.
            pair = (
                self._random if model.num_timesteps - len(actions) < model.learning_starts else pair
            )
            if self._is_continuous:  # squashed actions round onto their bounds
                middle = (self.action_space.high + self.action_space.low) / 2
                reach = (self.action_space.high - self.action_space.low) / 2
                actions[:] = actions.clip(middle - INSIDE * reach, middle + INSIDE * reach)
        seen, contexts = _split(_last_obs(model), len(actions)), list(map(Context, infos))
        return np.asarray(pair.many(seen, contexts, actions, None).behavior_prob)


def _split(batch: Any, count: int) -> list[Any]:
    if isinstance(batch, dict):
        return [{key: np.array(part[i]) for key, part in batch.items()} for i in range(count)]
    return [restore(None, row) for row in np.array(batch)]


def _equal(one: list[Any], other: list[Any]) -> bool:
    return np.array_equal(as_rows(one), as_rows(other))


def _last_obs(model: Any) -> Any:
    """The observations that the learner acted on. Stable-Baselines3 has no public name for them."""
    return model._last_obs  # noqa: SLF001
