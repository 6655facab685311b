"""Stepping a vector environment, whichever way it resets."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from coptd_gym._core.checks import Array
from coptd_gym._core.errors import Remark
from coptd_gym._core.observations import any_member, flattened, restore_all, snapshot
from coptd_gym.envs.inspection import layers
from coptd_gym.logs.kept import UNKNOWN_TIME, AnyRow
from coptd_gym.logs.outcomes import SUCCESS, OutcomeReader
from coptd_gym.policies.contexts import MASK, Context, info_array
from coptd_gym.policies.ratios import Decisions, PolicyPair

_FINAL_KEYS = ("final_obs", "final_observation", "terminal_observation")


class VectorStep(NamedTuple):
    outputs: tuple[Any, ...]  # what the environment returned
    decided: Decisions
    is_real: Array  # False where the step only reset a sub-environment
    rows: list[AnyRow]


class VectorRun:
    """Sub-environment `i` is stream `i`.

    Attributes:
        ended: The sub-environments that wait for their reset.
        time: How many steps each has taken in an episode that is still running.
        warnings: Reasons to doubt that the steps were read as the environment means them.
    """

    def __init__(
        self,
        env: VectorEnv,
        pair: PolicyPair,
        outcomes: OutcomeReader,
        info_keys: Iterable[str] = (),
    ) -> None:
        self._outcomes = outcomes
        self._env, self.pair, count = env, pair, env.num_envs
        self._info_keys = tuple(info_keys)
        self.warnings: list[str] = []
        self._is_declared = "autoreset_mode" in env.metadata or hasattr(
            env.unwrapped, "autoreset_mode"
        )
        # The attribute comes first: some versions share one metadata dict between environments.
        mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self.mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", mode))
        self.obs: Any = None
        self.contexts = [Context({}) for _ in range(count)]
        self._first, self.ended = np.ones(count, bool), np.zeros(count, bool)
        self.time, self._is_sound = np.zeros(count, np.int64), True

    def reset(self, seed: Any, options: dict[str, Any] | None) -> tuple[Any, Any]:
        chosen = np.array((options or {}).get("reset_mask", np.ones(len(self.ended))), dtype=bool)
        obs, info = self._env.reset(seed=seed, options=None if options is None else dict(options))
        seeds = [] if seed is None else [each for each in np.ravel(seed) if each is not None]
        if seeds:
            self.pair.seed(int(seeds[0]))
        self._observe(obs, info, chosen, chosen)
        self._check_wrappers(obs)
        self._first[chosen], self.ended[chosen], self.time[chosen] = True, False, 0
        self._is_sound |= bool(chosen.all())
        return obs, info

    def step(self, actions: Any, probs: Any) -> VectorStep:
        if self.mode == AutoresetMode.DISABLED and self.ended.any():
            raise gym.error.ResetNeeded('Reset ended episodes with options={"reset_mask": ...}.')
        decided = self.decide(actions, probs)
        obs, contexts, first, real = self.obs, self.contexts, self._first, ~self.ended
        # The environment may change its actions in place, so it gets a copy of its own.
        given, time = self.batched(np.array(self.pair.for_env(decided.action))), self.time
        is_same_step, is_sound = self.mode == AutoresetMode.SAME_STEP, self._is_sound
        # Until the step is through, an error or Ctrl-C must leave a gap that nothing bridges.
        self._is_sound = False
        self._first = np.ones(len(real), bool)
        self.time = np.full(len(real), UNKNOWN_TIME)
        next_obs, rewards, terminated, truncated, info = outputs = self._env.step(given)
        ended = np.logical_or(terminated, truncated)
        if not is_same_step:
            self.ended = ended
        if not self._is_declared:
            self._check_next_step_mode(rewards, ~real, ended, info)
        self._observe(next_obs, info, ended if is_same_step else ~real, np.ones(len(real), bool))
        last, next_infos = list(self.obs), [each.info for each in self.contexts]
        for i in np.flatnonzero(ended & is_same_step).tolist():
            last[i] = self._final_obs(info, i, is_cut=not terminated[i])
            next_infos[i] = self._entries(_final_info(info, i), i)
        rewards = np.asarray(rewards).tolist()
        outcomes: list[dict[str, float] | None] = [None] * len(real)
        if (
            self._outcomes.is_needed
            or isinstance(info, list)
            or info.keys() & {SUCCESS, "final_info"}
        ):
            for i in np.flatnonzero(real).tolist():
                own = _own_info(_final_info(info, i) if ended[i] and is_same_step else info, i)
                rewards[i], outcomes[i] = self._outcomes(rewards[i], own, ended[i])
        starts = ended | (~real & is_sound)
        # After a step that was broken off, `obs` may be out of date, so this one is not recorded.
        real = real & is_sound
        self._is_sound, self._first, self.time = True, ended | ~real, np.where(starts, 0, time + 1)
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
        rows = zip(
            obs,
            taken,
            rewards,
            last,
            *plain,
            [each.info for each in contexts],
            next_infos,
            time.tolist(),
            outcomes,
            strict=True,
        )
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
            contexts = [self.contexts[i] for i in live]
            observations, actions, probs = (
                _rows_at(each, live) for each in (self.obs, actions, probs)
            )
            for column, decided in zip(
                whole, self.pair.many(observations, contexts, actions, probs), strict=True
            ):
                column[live] = decided
        return whole

    def sample(self) -> Any:
        """The behavior's actions, as the vector environment takes them."""
        if self.obs is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        actions = np.stack([any_member(self._env.single_action_space)] * len(self.ended))
        if len(live := np.flatnonzero(~self.ended)):
            contexts = [self.contexts[i] for i in live]
            actions[live] = self.pair.sample_many(_rows_at(self.obs, live), contexts)
        return self.batched(actions)

    def _observe(self, obs: Any, info: Any, starts: Array, moved: Array) -> None:
        """A partial reset has `moved` only some sub-environments."""
        obs, env = snapshot(obs), self._env
        self.obs = obs if isinstance(obs, np.ndarray) else list(iterate(env.observation_space, obs))
        self.pair.forget_sample()
        keys = (*self._info_keys, *self.pair.info_keys)
        if not (keys or self.pair.has_memory or _entry(info, MASK, 0) is not None):
            return
        found = [self._entries(info, i) for i in range(env.num_envs)]
        call = getattr(env.unwrapped, "call", None)
        is_lacking = MASK in keys and not any(MASK in each for each in found)
        if is_lacking and call and all(call("has_wrapper_attr", "action_masks")):
            for each, mask in zip(found, call("action_masks"), strict=True):
                each[MASK] = info_array(mask)
        self.contexts = [
            old if not moved[i] else Context(found[i]) if starts[i] else old.following(found[i])
            for i, old in enumerate(self.contexts)
        ]

    def _entries(self, info: Any, index: int) -> dict[str, Any]:
        found = {
            key: _entry(info, key, index) for key in (MASK, *self._info_keys, *self.pair.info_keys)
        }
        return {key: info_array(value) for key, value in found.items() if value is not None}

    def _final_obs(self, info: Any, index: int, is_cut: bool) -> Any:
        """Without one, the next episode's start stands in, which the episode rules recognise."""
        for key in _FINAL_KEYS:
            if (found := _entry(info, key, index)) is not None:
                return snapshot(found)
        if is_cut:
            self._warn(
                'The environment gives no info["final_obs"] where a time limit cuts an episode. '
                "Reports fill it in from similar steps, but agents bootstrap from the wrong state."
            )
        return self.obs[index]

    def _check_next_step_mode(self, rewards: Any, resets: Array, ended: Array, info: Any) -> None:
        """A step that only resets earns nothing and ends nothing."""
        cure = (
            'If it resets in the step that ends an episode, set metadata["autoreset_mode"] to '
            "AutoresetMode.SAME_STEP, and otherwise to AutoresetMode.NEXT_STEP."
        )
        has_final = any(
            _entry(info, key, i) is not None
            for key in _FINAL_KEYS
            for i in np.flatnonzero(ended).tolist()
        )
        if (
            has_final
            or (resets & (ended | np.reshape(rewards, (len(ended), -1)).any(axis=1))).any()
        ):
            raise ValueError(f"The vector environment does not reset in a step of its own. {cure}")
        if ended.any():
            self._warn(f"The vector environment does not declare its autoreset mode. {cure}")

    def _check_wrappers(self, obs: Any) -> None:
        inner = getattr(
            self._env.unwrapped, "_observations", getattr(self._env.unwrapped, "observations", None)
        )
        if self.mode != AutoresetMode.SAME_STEP or not isinstance(inner, np.ndarray):
            return
        foreign = [
            type(each).__name__
            for each in layers(self._env)
            if isinstance(each, VectorEnv)
            and not type(each).__module__.startswith(("gymnasium.", "coptd_gym."))
        ]
        if foreign and not np.array_equal(inner, obs):
            self._warn(
                f"{foreign[0]} may change the observations. Make sure that it changes "
                'info["final_obs"] too, or wrap each sub-environment instead.'
            )

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(Remark(message, "autoreset"))
            warnings.warn(message, stacklevel=5)


def _entry(info: Any, key: str, index: int) -> Any:
    """From a dict of arrays, or from the list that `DictInfoToList` makes."""
    if isinstance(info, list):
        return info[index].get(key)
    return (
        info[key][index]
        if key in info and (f"_{key}" not in info or info[f"_{key}"][index])
        else None
    )


def _final_info(info: Any, index: int) -> Any:
    """The info of a step that ended an episode and reset at once, in the layout of `info`."""
    if isinstance(info, list):
        return [info[index].get("final_info", {})] * len(info)
    return info.get("final_info", {})


def _own_info(info: Any, index: int) -> dict[str, Any]:
    """One sub-environment's entries. Those that are nested have no value here."""
    if isinstance(info, list):
        return dict(info[index])
    keys = [key for key in info if not (str(key).startswith("_") and key[1:] in info)]
    return {
        key: None if isinstance(info[key], dict) else info[key][index]
        for key in keys
        if f"_{key}" not in info or info[f"_{key}"][index]
    }


def _rows_at(batch: Any, indices: Array) -> Any:
    if isinstance(batch, list | tuple):
        return [batch[i] for i in indices]
    return None if batch is None else np.asarray(batch)[indices]
