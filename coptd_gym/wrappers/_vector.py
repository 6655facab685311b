"""Off-policy evaluation of a vector environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from coptd_gym._observations import snapshot
from coptd_gym.policies._pair import Decisions, pair_up, required_target
from coptd_gym.transitions import Transition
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
        deliver(
            self.estimators,
            [
                Transition(
                    *(obs[i], decided.action[i], float(rewards[i]), last[i]),
                    *(
                        bool(terminated[i]),
                        bool(truncated[i]),
                        float(decided.rho[i]),
                        bool(first[i]),
                    ),
                    stream=i,
                )
                for i in np.flatnonzero(real).tolist()
            ],
        )
        self._first = ended | ~real
        return (
            next_obs,
            rewards,
            terminated,
            truncated,
            {**info, "ope": decided._asdict(), "_ope": real},
        )

    def _observe(self, obs: Any, info: dict[str, Any]) -> None:
        obs = snapshot(obs)
        if not isinstance(obs, np.ndarray):
            obs = list(gym.vector.utils.iterate(self.observation_space, obs))
        self._obs = obs
        if "action_mask" in info:
            masks = np.array(list(info["action_mask"]))
            if (
                self._masks is not None and "_action_mask" in info
            ):  # a partial reset gives only some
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
        filler = np.zeros((self.num_envs, *(space.shape or ())), space.dtype) + getattr(
            space, "start", 0
        )
        whole = Decisions(
            filler if actions is None else np.array(actions),
            *(np.ones(self.num_envs) for _ in range(3)),
        )
        if len(live):
            obs = (
                self._obs[live]
                if isinstance(self._obs, np.ndarray)
                else [self._obs[i] for i in live]
            )
            rest = (
                None if each is None else np.asarray(each)[live]
                for each in (self._masks, actions, probs)
            )
            for column, decided in zip(whole, self._pair.many(obs, *rest), strict=True):
                column[live] = decided
        return whole
