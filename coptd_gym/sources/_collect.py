"""Running a policy and keeping its steps."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from coptd_gym import _checks, _observations
from coptd_gym._checks import Array
from coptd_gym._compiled import helper, kernel
from coptd_gym.envs import (
    Env,
    Outcomes,
    declared_limit,
    follows_table,
    make_env,
    outcomes_of,
    start_distribution,
)
from coptd_gym.logs import Transitions, logged_columns
from coptd_gym.policies import DiscretePair, PolicyPair, pair_up

_STEPS_AT_ONCE = 2**14  # as Python objects, steps take ten times the memory that arrays do


def collect(env: Env | str, behavior: Any, steps: int, seed: int | None = None) -> Transitions:
    """Run `behavior` from a reset for `steps` steps.

    >>> log = collect("FrozenLake-v1", [0.25] * 4, 1000, seed=0)
    >>> len(log), float(log.behavior_prob[0])
    (1000, 0.25)

    The log has no `rho` until `for_target` fills it in. It keeps continuous actions as they were
    drawn; the environment gets them clipped. A finite environment with a table policy, and no
    wrappers but those of `gym.make`, is simulated from its table.
    """
    parts = list(collect_in_parts(env, behavior, steps, seed))
    if len(parts) == 1:
        return parts[0]
    shared = set.intersection(*(set(part._columns()) for part in parts))
    columns: Any = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in shared
    }
    columns.setdefault("behavior_prob", None)
    return dataclasses.replace(parts[0], **columns)


def collect_in_parts(
    env: Env | str, behavior: Any, steps: int, seed: int | None
) -> Iterator[Transitions]:
    """The same steps as `collect`, as they come."""
    steps = _checks.integer("steps", steps)
    seed = None if seed is None else _checks.integer("seed", seed, 0)
    if isinstance(env, str):
        with make_env(env) as made:
            yield from collect_in_parts(made, behavior, steps, seed)
        return
    if not isinstance(env, gym.Env):
        raise ValueError(f"Expected a single Gymnasium environment or its id, got {env!r:.80}.")
    if behavior is None:
        raise ValueError("behavior is missing. Give the policy to run, such as Uniform().")
    size = len(_observations.flat_bounds(env.observation_space)[0])
    _checks.fits_in_memory(f"A log of {steps:,} steps", steps * (48 + 16 * size), "Collect fewer.")
    pair = pair_up(behavior, None, env.observation_space, env.action_space)
    pair.seed(seed)
    described: dict[str, Any] = {
        "observation_space": env.observation_space,
        "action_space": env.action_space,
        "time_limit": declared_limit(env),
    }
    policy = pair.behavior if isinstance(pair, DiscretePair) else None
    if policy is not None and policy.source.is_table and follows_table(env):
        table = policy.many(np.arange(env.observation_space.n))  # type: ignore[attr-defined]
        yield Transitions(**_simulated(env, table, steps, pair._rng), **described)
        return
    for columns in _stepped(env, pair, steps, seed):
        yield Transitions(**columns, **described)


def _stepped(env: Env, pair: PolicyPair, steps: int, seed: int | None) -> Iterator[dict[str, Any]]:
    obs, info = env.reset(seed=seed)
    obs, first = _observations.snapshot(obs), True
    for done in range(0, steps, _STEPS_AT_ONCE):
        rows = []
        for _ in range(min(_STEPS_AT_ONCE, steps - done)):
            action, given, prob, _, _ = pair.one(obs, info.get("action_mask"), None, None)
            after, reward, terminated, truncated, info = env.step(given)
            after, reward = _observations.snapshot(after), _checks.one_number("reward", reward)
            rows.append((obs, action, reward, after, terminated, truncated, prob, first, 0))
            obs, first = after, terminated or truncated
            if first:
                obs, info = env.reset()
                obs = _observations.snapshot(obs)
        columns = logged_columns(rows)
        if not 0 < min(columns["behavior_prob"]) <= max(columns["behavior_prob"]) < np.inf:
            del columns["behavior_prob"]  # a density in very many dimensions
        yield columns


def _simulated(env: Env, table: Array, steps: int, rng: np.random.Generator) -> dict[str, Any]:
    outcomes = outcomes_of(env)
    start = start_distribution(env.unwrapped.initial_state_distrib, outcomes.n_states)  # type: ignore[attr-defined]
    # One draw picks the action and its outcome together.
    pairs = outcomes.pairs()
    cumulative = np.cumsum(table.ravel()[pairs] * outcomes.prob)
    taken, first, truncated = (
        np.empty(steps, np.int64),
        np.zeros(steps, bool),
        np.zeros(steps, bool),
    )
    draws = rng.random((steps, 2))
    _walk(
        outcomes,
        cumulative,
        start.cumsum(),
        declared_limit(env) or -1,
        draws,
        taken,
        first,
        truncated,
    )
    return {
        "obs": (pairs // outcomes.n_actions)[taken],
        "action": (pairs % outcomes.n_actions)[taken],
        "reward": outcomes.reward[taken],
        "next_obs": outcomes.next_state[taken],
        "terminated": outcomes.terminated[taken],
        "truncated": truncated,
        "first": first,
        "behavior_prob": table.ravel()[pairs][taken],
    }


@helper
def _pick(cumulative: Array, low: int, high: int, uniform: float) -> int:
    """An index in low to high − 1, with the probability by which `cumulative` rises there."""
    base, top = cumulative[low - 1] if low else 0.0, cumulative[high - 1]
    level = base + uniform * (top - base)
    if level >= top:  # by rounding
        level = base
    high -= 1
    while low < high:
        middle = (low + high) >> 1
        above = cumulative[np.uint64(middle)] > level
        low, high = (low, middle) if above else (middle + 1, high)
    return low


@kernel
def _walk(
    mdp: Outcomes,
    cumulative: Array,
    start: Array,
    limit: int,
    draws: Array,
    taken: Array,
    first: Array,
    truncated: Array,
) -> None:
    state, age = 0, 0
    for t in range(len(taken)):
        if age == 0:
            state, first[t] = _pick(start, 0, len(start), draws[t, 1]), True
        low, high = mdp.offsets[state * mdp.n_actions], mdp.offsets[(state + 1) * mdp.n_actions]
        outcome = taken[t] = _pick(cumulative, low, high, draws[t, 0])
        state, age = mdp.next_state[outcome], age + 1
        truncated[t] = age == limit
        if mdp.terminated[outcome] or truncated[t]:
            age = 0
