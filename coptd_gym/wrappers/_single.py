"""Off-policy evaluation of one environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from coptd_gym._observations import snapshot
from coptd_gym.agents import open_lane
from coptd_gym.envs import resets_itself
from coptd_gym.logs import Transition
from coptd_gym.policies import pair_up, required_target
from coptd_gym.wrappers._delivery import checked_estimators, deliver


class OffPolicyEvaluationWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Feeds every step, with its ratio ρ, to estimators of a target policy.

    >>> import coptd_gym as cg
    >>> env = OffPolicyEvaluationWrapper(
    ...     gym.make("FrozenLake-v1"), behavior=cg.Uniform(), target=[0.1, 0.4, 0.4, 0.1],
    ...     estimators={"cop": cg.COPTD(cg.OneHot(16))})
    >>> _ = env.reset(seed=0)
    >>> env.step(1)[-1]["ope"]
    {'action': 1, 'behavior_prob': 0.25, 'target_prob': 0.4, 'rho': 1.6}

    `step()` lets the behavior act. `step(action)` takes the caller's action and asks `behavior`
    for its probability; `step(action, behavior_prob=p)` takes that too, and `behavior` may be None.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        behavior: Any = None,
        target: Any = None,
        estimators: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError("For a vector environment, use VectorOffPolicyEvaluationWrapper.")
        # Without copies: the caller's own agents must be the ones that learn.
        gym.utils.RecordConstructorArgs.__init__(
            self, behavior=behavior, target=target, estimators=estimators, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self.estimators = checked_estimators(estimators)
        self._pair = pair_up(
            behavior, required_target(target), env.observation_space, env.action_space
        )
        self._resets_itself = resets_itself(env)
        self._obs: Any = None
        self._mask: Any = None
        self._lane: Any = None
        self._first = True
        self._ended = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environment. A seed also seeds the behavior, on a stream of its own."""
        obs, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._pair.seed(seed)
        self._obs, self._mask = snapshot(obs), info.get("action_mask")
        self._first, self._ended = True, False
        return obs, info

    def sample_action(self) -> Any:
        """An action of the behavior at the present observation."""
        if self._obs is None:
            raise gym.error.ResetNeeded("Call reset() before sample_action().")
        return self._pair.one(self._obs, self._mask, None, None)[0]

    def step(
        self, action: Any = None, behavior_prob: float | None = None
    ) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        obs, first, filler, lane = self._obs, self._first, self._ended, self._lane
        if obs is None or (filler and not self._resets_itself):
            raise gym.error.ResetNeeded("Call reset() first, and again after each episode's end.")
        action, given, prob, target_prob, rho = self._pair.one(
            obs, self._mask, action, behavior_prob
        )
        reward: Any
        next_obs, reward, terminated, truncated, info = self.env.step(given)
        after = self._obs = snapshot(next_obs)
        self._mask, self._ended = info.get("action_mask"), terminated or truncated
        self._first = True  # until the step is delivered: traces must not bridge a refused one
        if not filler:
            is_open = lane is not None and lane.estimators == self.estimators
            if not (is_open and lane.carry(obs, reward, after, terminated, truncated, rho, first)):
                deliver(
                    self.estimators,
                    [Transition(obs, action, reward, after, terminated, truncated, rho, first)],
                )
                self._lane = lane if is_open else open_lane(self.estimators)
            self._first = False
        ope = {"action": action, "behavior_prob": prob, "target_prob": target_prob, "rho": rho}
        return next_obs, reward, terminated, truncated, {**info, "ope": ope}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lane": None}  # it cannot be pickled, and opens again by itself
