"""Running a policy and keeping its steps."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from coptd_gym import _checks, _observations
from coptd_gym.envs import Env, follows_table, make_env, mask_reader
from coptd_gym.logs import Transitions
from coptd_gym.policies import DiscretePair, PolicyLike, PolicyPair, pair_up
from coptd_gym.sources._rows import Row, SeenMasks, described, spaces_of, stacked
from coptd_gym.sources._table_walk import walked
from coptd_gym.sources._vector_run import VectorRun

_STEPS_AT_ONCE = 2**14  # as Python objects, steps take ten times the memory that arrays do


def collect(
    env: Env | VectorEnv | str, behavior: PolicyLike, steps: int, seed: int | None = None
) -> Transitions:
    """Run a policy from a reset, and keep its steps.

    >>> log = collect("FrozenLake-v1", [0.25] * 4, 1000, seed=0)
    >>> len(log), float(log.behavior_prob[0])
    (1000, 0.25)

    A finite environment with a table policy, and no wrappers but those of `gym.make`, is simulated
    from its table.

    Args:
        env: an environment, a vector environment or an id.
        behavior: the policy to run.
        steps: how many to keep, over all sub-environments.
        seed: of the environment and the policy.

    Returns:
        A log, which has no `rho` until `for_target` fills it in. It keeps continuous actions as
        they were drawn; the environment gets them clipped.

    Raises:
        ValueError: if the policy does not suit the environment, or the log would not fit in memory.
    """
    return joined(list(collect_in_parts(env, behavior, steps, seed)))


def joined(parts: list[Transitions]) -> Transitions:
    if len(parts) == 1:
        return parts[0]
    shared = set.intersection(*(set(part._columns()) for part in parts))
    columns: Any = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in shared
    }
    columns.setdefault("behavior_prob", None)
    return dataclasses.replace(parts[0], **columns)


def collect_in_parts(
    env: Env | VectorEnv | str,
    behavior: Any,
    steps: int,
    seed: int | None,
    masks: SeenMasks | None = None,
) -> Iterator[Transitions]:
    """The same steps as `collect`, as they come. `masks` is told of every action mask."""
    steps = _checks.integer("steps", steps)
    seed = None if seed is None else _checks.integer("seed", seed, 0)
    if isinstance(env, str):
        with make_env(env) as made:
            yield from collect_in_parts(made, behavior, steps, seed)
        return
    if not isinstance(env, gym.Env | VectorEnv):
        raise ValueError(f"Expected a Gymnasium environment or its id, got {env!r:.80}.")
    if behavior is None:
        raise ValueError("behavior is missing. Give the policy to run, such as Uniform().")
    size = len(_observations.flat_bounds(spaces_of(env)[0])[0])
    _checks.fits_in_memory(f"A log of {steps:,} steps", steps * (48 + 16 * size), "Collect fewer.")
    pair = pair_up(behavior, None, *spaces_of(env))
    pair.seed(seed)
    pair.needs_ratio, pair.reads_masks = False, pair.reads_masks or masks is not None
    policy = pair.behavior if isinstance(pair, DiscretePair) and not pair.reads_masks else None
    if isinstance(env, VectorEnv):
        rows = _vector_steps(env, pair, seed, masks)
    elif policy is not None and policy.source.is_table and follows_table(env):
        table = policy.many(np.arange(env.observation_space.n))  # type: ignore[attr-defined]
        yield Transitions(**walked(env, table, steps, pair._rng), **described(env))
        return
    else:
        rows = _steps(env, pair, seed, masks)
    for done in range(0, steps, _STEPS_AT_ONCE):
        yield stacked(itertools.islice(rows, min(_STEPS_AT_ONCE, steps - done)), **described(env))


def _steps(env: Env, pair: PolicyPair, seed: int | None, masks: SeenMasks | None) -> Iterator[Row]:
    mask_of = mask_reader(env, pair.reads_masks)
    for episode in itertools.count():
        obs, info = env.reset(seed=None if episode else seed)
        obs = _observations.snapshot(obs)
        mask = mask_of(info)
        first = True
        terminated = False
        truncated = False
        if masks is not None:
            masks.add(obs, mask)
        while not (terminated or truncated):
            action, given, prob, _, rho = pair.one(obs, mask, None, None)
            after, reward, terminated, truncated, info = env.step(given)
            after = _observations.snapshot(after)
            reward = _checks.one_number("reward", reward)
            mask = None if terminated else mask_of(info)
            if masks is not None:
                masks.add(after, mask)
            yield obs, action, reward, after, terminated, truncated, rho, first, 0, prob, None
            obs, first = after, False


def _vector_steps(
    env: VectorEnv, pair: PolicyPair, seed: int | None, masks: SeenMasks | None
) -> Iterator[Row]:
    run = VectorRun(env, pair)
    run.reset(seed, None)
    while True:
        rows = run.step(None, None).rows
        if masks is not None:
            masks.add_run(rows, zip(run.obs, run.masks, strict=True))
        yield from rows
        if run.mode == AutoresetMode.DISABLED and run.ended.any():
            run.reset(None, {"reset_mask": run.ended.copy()})
