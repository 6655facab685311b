"""Running a behavior in an environment, and keeping its steps."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import helper, kernel
from coptd_gym._core.observations import any_example, snapshot
from coptd_gym.envs.inspection import Env, declared_limit, follows_table, make_env, outcomes_of
from coptd_gym.envs.outcomes import Outcomes, start_distribution
from coptd_gym.logs.kept import AnyRow, bytes_per_step, described, spaces_of, stacked
from coptd_gym.logs.transitions import Transitions, joined
from coptd_gym.logs.vector_run import VectorRun
from coptd_gym.policies.contexts import MASK, Context, info_reader
from coptd_gym.policies.kinds.base import PolicyLike
from coptd_gym.policies.ratios import DiscretePair, PolicyPair, pair_up

_BYTES_AT_ONCE = 2**22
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
        env: An environment, a vector environment or an id.
        behavior: The policy to run.
        steps: How many to keep, over all sub-environments.
        seed: The seed of the environment and the policy.

    Returns:
        A log, which has no `rho` until `for_target` fills it in. It keeps continuous actions as
        they were drawn; the environment gets them clipped.

    Raises:
        ValueError: If the policy does not suit the environment, or the log would not fit in memory.
    """
    return joined(list(collect_in_parts(env, behavior, steps, seed)))


def collect_in_parts(
    env: Env | VectorEnv | str,
    behavior: Any,
    steps: int,
    seed: int | None,
    info_keys: Iterable[str] = (),
) -> Iterator[Transitions]:
    """The same steps as `collect`, as they come. They keep these entries of the info too."""
    steps = checks.integer("steps", steps)
    seed = None if seed is None else checks.integer("seed", seed, 0)
    if isinstance(env, str):
        with make_env(env) as made:
            yield from collect_in_parts(made, behavior, steps, seed, info_keys)
        return
    if not isinstance(env, gym.Env | VectorEnv):
        raise ValueError(f"Expected a Gymnasium environment or its id, got {env!r:.80}.")
    if behavior is None:
        raise ValueError("behavior is missing. Give the policy to run, such as Uniform().")
    size = bytes_per_step(any_example(spaces_of(env)[0]))
    checks.fits_in_memory(f"A log of {steps:,} steps", steps * size, "Collect fewer.")
    pair = pair_up(behavior, None, *spaces_of(env))
    pair.seed(seed)
    pair.needs_ratio, keys = False, (*pair.info_keys, *info_keys)
    policy = pair.behavior if isinstance(pair, DiscretePair) and not keys else None
    if isinstance(env, VectorEnv):
        rows = _vector_steps(run := VectorRun(env, pair, keys), seed)
    elif policy is not None and policy.source.is_table and follows_table(env):
        table = policy.many(np.arange(env.observation_space.n))  # type: ignore[attr-defined]
        yield Transitions(**walked(env, table, steps, pair.rng), **described(env))
        return
    else:
        rows = _steps(env, pair, seed, keys)
    pool: dict[bytes, bytes] = {}
    at_once, about = max(64, min(_STEPS_AT_ONCE, _BYTES_AT_ONCE // size)), described(env)
    for done in range(0, steps, at_once):
        part = stacked(itertools.islice(rows, min(at_once, steps - done)), pool, **about)
        if isinstance(env, VectorEnv):
            part.notes += run.warnings
            part.warnings += run.warnings
        yield part


def _steps(env: Env, pair: PolicyPair, seed: int | None, keys: tuple[str, ...]) -> Iterator[AnyRow]:
    read = info_reader(env, (MASK, *keys))
    for episode in itertools.count():
        obs, info = env.reset(seed=None if episode else seed)
        obs, context = snapshot(obs), Context(read(info))
        time, terminated, truncated = 0, False, False
        while not (terminated or truncated):
            action, given, prob, _, rho = pair.one(obs, context, None, None)
            after, reward, terminated, truncated, info = env.step(given)
            after, reward = snapshot(after), checks.one_number("reward", reward)
            following = context.following({} if terminated else read(info))
            infos = context.info, following.info
            flags = terminated, truncated, rho, not time, 0
            yield obs, action, reward, after, *flags, prob, *infos, time
            obs, context, time = after, following, time + 1


def _vector_steps(run: VectorRun, seed: int | None) -> Iterator[AnyRow]:
    run.reset(seed, None)
    while True:
        yield from run.step(None, None).rows
        if run.mode == AutoresetMode.DISABLED and run.ended.any():
            run.reset(None, {"reset_mask": run.ended.copy()})


def walked(env: Env, table: Array, steps: int, rng: np.random.Generator) -> dict[str, Any]:
    outcomes = outcomes_of(env)
    start = start_distribution(env.unwrapped.initial_state_distrib, outcomes.n_states)  # type: ignore[attr-defined]
    # One draw picks the action and its outcome together.
    pairs = outcomes.pairs()
    cumulative = np.cumsum(table.ravel()[pairs] * outcomes.prob)
    taken = np.empty(steps, np.int64)
    first = np.zeros(steps, bool)
    truncated = np.zeros(steps, bool)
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
    masks = {}
    if callable(mask_of := getattr(env.unwrapped, MASK, None)):  # Taxi puts this in its info.
        by_state = np.array([mask_of(state) for state in range(outcomes.n_states)])
        states = {"info": pairs // outcomes.n_actions, "next_info": outcomes.next_state}
        masks = {name: {MASK: by_state[each[taken]]} for name, each in states.items()}
    return masks | {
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
