"""Whatever `evaluate` is given as its source, as a log."""

from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.vector import VectorEnv

from coptd_gym.envs.inspection import Env, make_env
from coptd_gym.logs.collecting import collect_in_parts, joined
from coptd_gym.logs.kept import SeenMasks, needs_masks, spaces_of
from coptd_gym.logs.readers.minari import MinariDataset, from_minari
from coptd_gym.logs.readers.names import FORMATS
from coptd_gym.logs.transitions import Transitions
from coptd_gym.policies.ratios import pair_up

Source: TypeAlias = Transitions | Env | VectorEnv | str | MinariDataset
"""A log, a Minari dataset, an environment, a vector environment, or an environment's id."""


def as_log(
    source: Source, behavior: Any, targets: list[Any], steps: int, seed: int | None
) -> tuple[Transitions, Any, list[Any]]:
    """The log, and the same policies with the action masks that they need and a log lacks."""
    if isinstance(source, Transitions):
        return source, behavior, targets
    if type(source).__module__.startswith("minari."):
        return from_minari(source), behavior, targets  # type: ignore[arg-type]
    if isinstance(source, str) and Path(source).suffix.lower() not in FORMATS:
        with make_env(source) as env:
            return as_log(env, behavior, targets, steps, seed)
    if not isinstance(source, gym.Env | VectorEnv):
        raise ValueError(
            "source must be an environment, its id, Transitions or a Minari dataset, got "
            f"{source!r:.80}. Read a file or a table with read_log first."
        )
    for target in targets:  # a bad one should not wait for the data
        pair_up(behavior, target, *spaces_of(source))
    masks = SeenMasks()
    is_masked = any(needs_masks(each, source) for each in (behavior, *targets))
    log = joined(
        list(collect_in_parts(source, behavior, steps, seed, masks if is_masked else None))
    )
    return (
        log,
        masks.applied_to(behavior, source),
        [masks.applied_to(each, source) for each in targets],
    )
