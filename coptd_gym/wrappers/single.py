"""Off-policy evaluation of one environment."""

from collections.abc import Iterable, Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
from numpy import ndarray

from coptd_gym._core.observations import any_example, snapshot
from coptd_gym.agents.protocol import Agent
from coptd_gym.envs.inspection import mask_reader, resets_itself
from coptd_gym.logs.transitions import Transition
from coptd_gym.policies.kinds.base import PolicyLike
from coptd_gym.wrappers.live import LiveReports, checked_estimators, deliver, open_lane, pair_for


class OffPolicyEvaluationWrapper(
    gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs, LiveReports
):
    """Feeds every step, with its importance ratio, to estimators of a target policy.

    >>> import coptd_gym as cg
    >>> env = OffPolicyEvaluationWrapper(
    ...     gym.make("FrozenLake-v1"), behavior=cg.Uniform(), target=[0.1, 0.4, 0.4, 0.1],
    ...     estimators={"cop": cg.COPTD(cg.OneHot(16))})
    >>> _ = env.reset(seed=0)
    >>> env.step(1)[-1]["ope"]
    {'action': 1, 'behavior_prob': 0.25, 'target_prob': 0.4, 'rho': 1.6}

    Args:
        env: Any single environment.
        behavior: The policy that acts. It may be None if each step is given `behavior_prob`.
        target: The policy to judge.
        estimators: Agents by name; any object with `update(transition)` will do.
        keep: How many of the latest steps to keep for `log` and `report`.

    Raises:
        ValueError: If a policy does not suit the environment, or there are estimators and a
            continuous policy has no density.
        SupportError: If the target takes an action that the behavior never does.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        behavior: PolicyLike | None = None,
        target: PolicyLike | None = None,
        estimators: Mapping[str, Agent] | None = None,
        *,
        keep: int = 0,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError("For a vector environment, use VectorOffPolicyEvaluationWrapper.")
        # Without copies: the caller's own agents must be the ones that learn.
        gym.utils.RecordConstructorArgs.__init__(
            self,
            behavior=behavior,
            target=target,
            estimators=estimators,
            keep=keep,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        self.estimators = checked_estimators(estimators)
        self._keep_steps(keep, target)
        self._pair = pair_for(env, behavior, target, only_keeps=bool(keep) and not self.estimators)
        self._resets_itself = resets_itself(env)
        self._reads_masks = self._pair.reads_masks
        self._mask_of = mask_reader(env, self._reads_masks)
        self._idle_action = any_example(env.action_space)
        self._obs: Any = None
        self._mask: Any = None
        self._lane: Any = None
        self._in_lane: dict[str, Any] = {}
        self._first = True
        self._ended = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environment. A seed also seeds the behavior, on a stream of its own.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> env = cg.OffPolicyEvaluationWrapper(
        ...     gym.make("FrozenLake-v1"), cg.Uniform(), [0.1, 0.4, 0.4, 0.1])
        >>> obs, info = env.reset(seed=0)

        Args:
            seed: The seed of the environment and the behavior.
            options: The environment's own.

        Returns:
            The first observation, and the info.
        """
        obs, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._pair.seed(seed)
        return obs, self._begin(obs, info)

    def sample_action(self) -> Any:
        """An action of the behavior at the present observation.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> env = cg.OffPolicyEvaluationWrapper(
        ...     gym.make("FrozenLake-v1"), cg.Uniform(), [0.1, 0.4, 0.4, 0.1])
        >>> _ = env.reset(seed=0)
        >>> env.sample_action() in env.action_space
        True

        Raises:
            ResetNeeded: Before the first reset.
        """
        if self._obs is None:
            raise gym.error.ResetNeeded("Call reset() before sample_action().")
        if self._ended and self._resets_itself:
            return snapshot(self._idle_action)
        return self._pair.one(self._obs, self._mask, None, None)[0]

    def step(
        self, action: Any = None, behavior_prob: float | None = None
    ) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Take a step, and feed it to the estimators.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> env = cg.OffPolicyEvaluationWrapper(
        ...     gym.make("FrozenLake-v1"), None, [0.1, 0.4, 0.4, 0.1])
        >>> _ = env.reset(seed=0)
        >>> env.step(1, behavior_prob=0.8)[-1]["ope"]["rho"]
        0.5

        Args:
            action: By default, the behavior draws one.
            behavior_prob: The probability with which you chose it; by default, `behavior`'s.

        Returns:
            What the environment returns. `info["ope"]` holds the action, its probability under
            each policy, and their ratio `rho`.

        Raises:
            ResetNeeded: Before the first reset, or after an episode has ended.
            ValueError: If the behavior never takes this action.
        """
        obs, mask, first, lane = self._obs, self._mask, self._first, self._lane
        if obs is None or self._ended:
            return self._step_that_resets(action)
        action, given, prob, target_prob, rho = self._pair.one(obs, mask, action, behavior_prob)
        reward: Any
        next_obs, reward, terminated, truncated, info = self.env.step(given)
        after = self._obs = next_obs.copy() if type(next_obs) is ndarray else snapshot(next_obs)
        self._ended = terminated or truncated
        if self._reads_masks and not terminated:
            self._mask = self._mask_of(info)
        self._first = True  # until the step is delivered: traces must not bridge a refused one
        is_open = lane is not None and self._in_lane == self.estimators
        if not (
            is_open and lane.carry(obs, reward, after, terminated, truncated, rho, first, prob)
        ):
            step = Transition(
                obs, action, reward, after, terminated, truncated, rho, first, 0, prob
            )
            deliver(self.estimators, [step])
            if not is_open:
                self._lane, self._in_lane = open_lane(self.estimators), dict(self.estimators)
        self._first = False
        if self._kept.maxlen:
            taken = action if type(action) is int else snapshot(action)
            row = obs, taken, reward, after, terminated, truncated, rho, first, 0, prob, mask
            self._kept.append(row)
        ope = {"action": action, "behavior_prob": prob, "target_prob": target_prob, "rho": rho}
        return next_obs, reward, terminated, truncated, {**info, "ope": ope}

    def _step_that_resets(
        self, action: Any
    ) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Under `Autoreset`, the step after an end is no transition, and no policy is asked."""
        if self._obs is None or not self._resets_itself:
            raise gym.error.ResetNeeded("Call reset() first, and again after each episode's end.")
        obs, reward, terminated, truncated, info = self.env.step(
            self._idle_action if action is None else action
        )
        return obs, reward, terminated, truncated, self._begin(obs, info)

    def _begin(self, obs: Any, info: dict[str, Any]) -> dict[str, Any]:
        """The info gets a placeholder, since recorders need the same keys as at a step."""
        self._obs, self._mask = snapshot(obs), self._mask_of(info)
        self._first, self._ended = True, False
        idle = snapshot(self._idle_action)
        return {
            **info,
            "ope": {"action": idle, "behavior_prob": 1.0, "target_prob": 1.0, "rho": 1.0},
        }

    def _waiting(self) -> Iterable[tuple[Any, Any]]:
        return [(self._obs, self._mask)]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lane": None}  # it cannot be pickled, and opens again by itself
