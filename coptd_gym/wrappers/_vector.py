"""Off-policy evaluation of a vector environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from coptd_gym._checks import Array
from coptd_gym._observations import snapshot
from coptd_gym.logs import Transition
from coptd_gym.policies import Decisions, pair_up, required_target
from coptd_gym.wrappers._delivery import checked_estimators, deliver


class VectorOffPolicyEvaluationWrapper(VectorWrapper):
    """`OffPolicyEvaluationWrapper` for vector environments; sub-environment `i` is stream `i`.

    >>> import coptd_gym as cg
    >>> envs = VectorOffPolicyEvaluationWrapper(
    ...     gym.make_vec("FrozenLake-v1", num_envs=3), behavior=cg.Uniform(),
    ...     target=[0.1, 0.4, 0.4, 0.1], estimators={"cop": cg.COPTD(cg.OneHot(16))})
    >>> _ = envs.reset(seed=0)
    >>> envs.step(np.array([0, 1, 2]))[-1]["ope"]["rho"]
    array([0.4, 1.6, 1.6])

    It works in all three autoreset modes. `info["_ope"]` is False where the step only reset a
    sub-environment, and so was no transition.
    """

    def __init__(
        self,
        env: VectorEnv,
        behavior: Any = None,
        target: Any = None,
        estimators: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise ValueError("For a single environment, use OffPolicyEvaluationWrapper.")
        super().__init__(env)
        self.estimators = checked_estimators(estimators)
        spaces = env.single_observation_space, env.single_action_space
        self._pair = pair_up(behavior, required_target(target), *spaces)
        # The attribute comes first: some versions share one metadata dict between environments.
        mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", mode))
        self._obs: Any = None
        self._masks: Any = None
        self._first = np.ones(env.num_envs, bool)
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Reset all sub-environments, or those in `options["reset_mask"]`."""
        chosen = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        obs, info = self.env.reset(seed=seed, options=None if options is None else dict(options))
        seeds = [] if seed is None else [each for each in np.ravel(seed) if each is not None]
        if seeds:
            self._pair.seed(int(seeds[0]))
        self._observe(obs, info)
        self._first[chosen], self._ended[chosen] = True, False
        return obs, info

    def sample_action(self) -> Any:
        """An action of the behavior for each sub-environment."""
        return self._decide(None, None).action

    def step(self, actions: Any = None, behavior_prob: Any = None) -> Any:
        if self._mode == AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded('Reset ended episodes with options={"reset_mask": ...}.')
        decided = self._decide(actions, behavior_prob)
        obs, first, real = self._obs, self._first, ~self._ended
        next_obs, rewards, terminated, truncated, info = self.env.step(
            self._pair.for_env(decided.action)
        )
        self._observe(next_obs, info)
        ended, last = np.logical_or(terminated, truncated), list(self._obs)
        if self._mode == AutoresetMode.SAME_STEP:
            for i in np.flatnonzero(ended):
                last[i] = snapshot(info["final_obs"][i])
        else:
            self._ended = ended
        self._first = np.ones(self.num_envs, bool)  # traces must not bridge a refused step
        flags = (np.asarray(each).tolist() for each in (terminated, truncated, decided.rho, first))
        rows = zip(obs, decided.action, np.asarray(rewards).tolist(), last, *flags, strict=True)
        steps = [Transition._make((*row, i)) for i, row in enumerate(rows) if real[i]]
        deliver(self.estimators, steps)
        self._first = ended | ~real
        info = {**info, "ope": decided._asdict(), "_ope": real}
        return next_obs, rewards, terminated, truncated, info

    def _observe(self, obs: Any, info: dict[str, Any]) -> None:
        obs = snapshot(obs)
        if not isinstance(obs, np.ndarray):
            obs = list(gym.vector.utils.iterate(self.observation_space, obs))
        self._obs = obs
        if "action_mask" in info:
            masks = np.array(list(info["action_mask"]))
            # A partial reset gives the masks of some sub-environments only.
            if self._masks is not None and "_action_mask" in info:
                masks = np.where(info["_action_mask"][:, None], masks, self._masks)
            self._masks = masks

    def _decide(self, actions: Any, probs: Any) -> Decisions:
        """Policies are not asked about terminal observations, where the step only resets."""
        if self._obs is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        given = {"actions": actions, "behavior_prob": probs}
        for name, values in given.items():
            if values is not None and np.shape(values)[:1] != (self.num_envs,):
                raise ValueError(
                    f"{name} must have {self.num_envs} entries, got shape {np.shape(values)}."
                )
        live = np.flatnonzero(~self._ended)
        space = self.single_action_space
        if actions is None:
            filler = np.zeros((self.num_envs, *(space.shape or ())), space.dtype)
            taken = filler + getattr(space, "start", 0)
        else:
            taken = np.array(actions)
        whole = Decisions(taken, *np.ones((3, self.num_envs)))
        if len(live):
            inputs = (_rows_at(each, live) for each in (self._obs, self._masks, actions, probs))
            for column, decided in zip(whole, self._pair.many(*inputs), strict=True):
                column[live] = decided
        return whole


def _rows_at(batch: Any, indices: Array) -> Any:
    if isinstance(batch, list | tuple):
        return [batch[i] for i in indices]
    return None if batch is None else np.asarray(batch)[indices]
