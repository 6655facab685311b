"""Steps of a finite environment, drawn from its table without stepping it."""

from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._compiled import helper, kernel
from coptd_gym.envs import Env, Outcomes, declared_limit, outcomes_of, start_distribution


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
