"""Stepping a vector environment, whichever way it resets."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import any_member, flattened, restore_all, snapshot
from coptd_gym.logs.kept import Row
from coptd_gym.policies.ratios import Decisions, PolicyPair


class VectorStep(NamedTuple):
    outputs: tuple[Any, ...]  # what the environment returned
    decided: Decisions
    is_real: Array  # False where the step only reset a sub-environment
    rows: list[Row]


class VectorRun:
    """Sub-environment `i` is stream `i`.

    Attributes:
        ended: The sub-environments that wait for their reset.
    """

    def __init__(self, env: VectorEnv, pair: PolicyPair) -> None:
        self._env, self._pair, count = env, pair, env.num_envs
        # The attribute comes first: some versions share one metadata dict between environments.
        mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self.mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", mode))
        self.obs: Any = None
        self.masks: list[Any] = [None] * count
        self._first, self.ended = np.ones(count, bool), np.zeros(count, bool)

    def reset(self, seed: Any, options: dict[str, Any] | None) -> tuple[Any, Any]:
        chosen = np.array((options or {}).get("reset_mask", np.ones(len(self.ended))), dtype=bool)
        obs, info = self._env.reset(seed=seed, options=None if options is None else dict(options))
        seeds = [] if seed is None else [each for each in np.ravel(seed) if each is not None]
        if seeds:
            self._pair.seed(int(seeds[0]))
        self._observe(obs, info)
        self._first[chosen], self.ended[chosen] = True, False
        return obs, info

    def step(self, actions: Any, probs: Any) -> VectorStep:
        if self.mode == AutoresetMode.DISABLED and self.ended.any():
            raise gym.error.ResetNeeded('Reset ended episodes with options={"reset_mask": ...}.')
        decided = self.decide(actions, probs)
        obs, masks, first, real = self.obs, self.masks, self._first, ~self.ended
        outputs = self._env.step(self.batched(self._pair.for_env(decided.action)))
        next_obs, rewards, terminated, truncated, info = outputs
        self._observe(next_obs, info)
        ended, last = np.logical_or(terminated, truncated), list(self.obs)
        if self.mode == AutoresetMode.SAME_STEP:
            for i in np.flatnonzero(ended).tolist():
                last[i] = snapshot(_entry(info, "final_obs", i))
        else:
            self.ended = ended
        self._first = ended | ~real
        taken = restore_all(self._env.single_action_space, decided.action)
        plain = (
            np.asarray(each).tolist()
            for each in (
                terminated,
                truncated,
                decided.rho,
                first,
                range(len(real)),
                decided.behavior_prob,
            )
        )
        rows = zip(obs, taken, np.asarray(rewards).tolist(), last, *plain, masks, strict=True)
        return VectorStep(
            outputs, decided, real, [row for row, keep in zip(rows, real, strict=True) if keep]
        )

    def mark_gap(self) -> None:
        """After a refused step, which traces must not bridge."""
        self._first = np.ones(len(self.ended), bool)

    def batched(self, actions: Array) -> Any:
        """Flat tuple or dict actions, as the vector environment takes them."""
        space = self._env.single_action_space
        if space.shape is not None:
            return actions
        out: Any = create_empty_array(space, len(actions))
        return concatenate(space, restore_all(space, actions), out)

    def decide(self, actions: Any, probs: Any) -> Decisions:
        """Policies are not asked about terminal observations, where the step only resets."""
        if self.obs is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        count, space = len(self.ended), self._env.single_action_space
        if actions is not None and space.shape is None:
            actions = flattened(actions)
        for name, values in {"actions": actions, "behavior_prob": probs}.items():
            if values is not None and np.shape(values)[:1] != (count,):
                raise ValueError(f"{name} must have {count} entries, got shape {np.shape(values)}.")
        taken = np.stack([any_member(space)] * count) if actions is None else np.array(actions)
        whole, live = Decisions(taken, *np.ones((3, count))), np.flatnonzero(~self.ended)
        if len(live):
            masks = (
                None
                if any(self.masks[i] is None for i in live)
                else np.array([self.masks[i] for i in live])
            )
            observations, actions, probs = (
                _rows_at(each, live) for each in (self.obs, actions, probs)
            )
            for column, decided in zip(
                whole, self._pair.many(observations, masks, actions, probs), strict=True
            ):
                column[live] = decided
        return whole

    def _observe(self, obs: Any, info: Any) -> None:
        obs, env = snapshot(obs), self._env
        self.obs = obs if isinstance(obs, np.ndarray) else list(iterate(env.observation_space, obs))
        if not self._pair.reads_masks:
            return
        given = [_entry(info, "action_mask", i) for i in range(env.num_envs)]
        if (
            all(each is None for each in given)
            and hasattr(env.unwrapped, "call")
            and all(env.unwrapped.call("has_wrapper_attr", "action_masks"))
        ):
            given = list(env.unwrapped.call("action_masks"))
        # A partial reset gives the masks of some sub-environments only.
        self.masks = [
            old if new is None else np.array(new)
            for old, new in zip(self.masks, given, strict=True)
        ]


def _entry(info: Any, key: str, index: int) -> Any:
    """From a dict of arrays, or from the list that `DictInfoToList` makes."""
    if isinstance(info, list):
        return info[index].get(key)
    return (
        info[key][index]
        if key in info and (f"_{key}" not in info or info[f"_{key}"][index])
        else None
    )


def _rows_at(batch: Any, indices: Array) -> Any:
    if isinstance(batch, list | tuple):
        return [batch[i] for i in indices]
    return None if batch is None else np.asarray(batch)[indices]
