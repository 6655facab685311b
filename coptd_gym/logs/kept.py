"""Steps as they come, before they are stacked into a log."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from coptd_gym._core import checks
from coptd_gym._core.observations import Space, as_array, in_order_of
from coptd_gym.envs.inspection import Env, declared_limit, drifting_wrappers
from coptd_gym.logs.transitions import Transition, Transitions
from coptd_gym.policies.kinds.base import UnknownMaskError
from coptd_gym.policies.kinds.discrete import Masked
from coptd_gym.policies.ratios import pair_up

# The fields of a Transition, then the behavior's probability and the action mask.
Row = tuple[Any, ...]


def stacked(rows: Iterable[Row], with_rho: bool = False, **about: Any) -> Transitions:
    """`about` holds the log's spaces and its other keywords."""
    *fields, probs, _ = map(list, zip(*rows, strict=True))
    columns: dict[str, Any] = dict(zip(Transition._fields, fields, strict=True))
    columns["reward"] = [checks.one_number("reward", each) for each in columns["reward"]]
    if not (with_rho and np.isfinite(columns["rho"]).all()):
        del columns["rho"]
    # A density in very many dimensions may round to 0, and a deterministic policy has none.
    if 0 < np.min(probs) <= np.max(probs) < np.inf:
        columns["behavior_prob"] = probs
    about["observation_space"] = in_order_of(about["observation_space"], columns["obs"][0])
    return Transitions(**columns, **about)


def spaces_of(env: Any) -> tuple[Space, Space]:
    """Of one observation and one action."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def described(env: Env | VectorEnv) -> dict[str, Any]:
    """What a log should know of its environment."""
    observation_space, action_space = spaces_of(env)
    warnings = [
        f"{name} keeps changing its statistics, so steps from different times are not of one task, "
        "and its numbers are not the task's own. Set its update_running_mean to False."
        for name in drifting_wrappers(env)
    ]
    return {
        "observation_space": observation_space,
        "action_space": action_space,
        "time_limit": declared_limit(env),
        "notes": warnings,
        "warnings": warnings,
    }


class SeenMasks:
    """The action masks that an environment gave, as a function of the observation."""

    def __init__(self) -> None:
        self._masks: dict[bytes, Any] = {}
        self._waiting: dict[bytes, Any] = {}

    def add(self, obs: Any, mask: Any) -> None:
        if mask is not None and not np.array_equal(self._masks.setdefault(_key(obs), mask), mask):
            raise ValueError(
                f"The action mask differs between two visits to {obs!r:.80}, so the observation is "
                "not the whole state. Add the mask to the observation."
            )

    def add_run(self, rows: Iterable[Row], latest: Iterable[tuple[Any, Any]]) -> None:
        """The masks of some steps, and of the observations that wait for a step."""
        for row in rows:
            self.add(row[0], row[-1])
        for obs, mask in latest:  # those of terminal observations mean nothing, and must not clash
            self._waiting[_key(obs)] = mask

    def applied_to(self, policy: Any, env: Any) -> Any:
        return Masked(policy, self) if needs_masks(policy, env) else policy

    def __call__(self, obs: Any) -> Any:
        if (mask := self._masks.get(_key(obs), self._waiting.get(_key(obs)))) is None:
            raise UnknownMaskError(
                f"No action mask was seen at {obs!r:.80}. Give it as a function: Masked(policy, "
                "mask)."
            )
        return mask


def needs_masks(policy: Any, env: Any) -> bool:
    return policy is not None and pair_up(policy, None, *spaces_of(env)).reads_masks


def _key(obs: Any) -> bytes:
    return as_array(obs).astype(float).tobytes()
