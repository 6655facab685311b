"""Finite tasks with exact answers, for the accuracy script."""

import dataclasses
import importlib.util
import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import coptd_gym as cg

Env = gym.Env[Any, Any]


@dataclasses.dataclass(frozen=True)
class Task:
    """`policies` gives the behavior and the target. With `episodes`, the log is cut to so many."""

    name: str
    make: Callable[[], Env]
    policies: Callable[[Env], tuple[Any, Any]]
    gamma: float = 0.99
    steps: int = 100_000
    episodes: int | None = None
    has_probabilities: bool = True
    seeds: int | None = None

    def log(self, env: Env, behavior: Any, seed: int) -> cg.Transitions:
        log = cg.collect(env, behavior, self.steps, seed)
        if self.episodes:
            log = log[: np.flatnonzero(log.terminated | log.truncated)[self.episodes - 1] + 1]
        return log if self.has_probabilities else dataclasses.replace(log, behavior_prob=None)


def optimal_q(env: Any, gamma: float) -> Any:
    table = env.unwrapped.P
    flat = np.array([(s, a, *each) for s in table for a in table[s] for each in table[s][a]], float)
    state, action, after = (flat[:, column].astype(int) for column in (0, 1, 3))
    q: Any = np.zeros((len(table), len(table[0])))
    for _ in range(1500):
        backup = flat[:, 2] * (flat[:, 4] + gamma * (1 - flat[:, 5]) * q.max(axis=1)[after])
        q = np.bincount(state * q.shape[1] + action, backup).reshape(q.shape)
    return q.round(10)


def around_optimal(gamma: float, *epsilons: float) -> Any:
    return lambda env: tuple(cg.EpsilonGreedy(optimal_q(env, gamma), each) for each in epsilons)


def fixed(behavior: Any, target: Any) -> Any:
    return lambda env: (behavior, target)


def made(env_id: str, **options: Any) -> Callable[[], Env]:
    return lambda: gym.make(env_id, **options)


def sepsis_data() -> Any:
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), built from patients' records."""
    import icu_sepsis  # noqa: F401  (registers the environment)

    return gym.make("Sepsis/ICU-Sepsis-v2").unwrapped


def sepsis() -> Env:
    dynamics = sepsis_data().dynamics
    is_final = np.arange(716) >= 713  # death, survival, and the state after either
    env = cg.FiniteMDP(dynamics["tx_mat"], dynamics["r_mat"], dynamics["d_0"], is_final)
    return gym.wrappers.TimeLimit(env, 500)


def clinicians(share: float) -> Any:
    """The clinicians' policy, and one that follows it that often and the optimal one otherwise."""

    def policies(env: Env) -> tuple[Any, Any]:
        data = sepsis_data()
        own = data.expert_policy.copy()
        own[713:] = 1 / 25
        moves, value = data.dynamics["tx_mat"][:, :, :713], np.zeros(713)
        reward = (data.dynamics["tx_mat"] * data.dynamics["r_mat"]).sum(axis=2)
        for _ in range(150):
            q = reward + moves @ value
            value = q.max(axis=1)[:713]
        return own, share * own + (1 - share) * np.eye(25)[q.argmax(axis=1)]

    return policies


def endless_taxi() -> Env:
    """After Liu et al. (2018): 2,000 states, with passengers who come and go at four corners."""
    corners, moves = [0, 4, 20, 24], [(-1, 0), (1, 0), (0, -1), (0, 1)]
    comes, goes = np.array([0.3, 0.05, 0.1, 0.2]), np.array([0.05, 0.1, 0.1, 0.05])
    waiting = (np.arange(16)[:, None] >> np.arange(4)) & 1
    present = np.where(waiting, 1 - goes, comes)[:, None]
    crowd = np.where(waiting[None], present, 1 - present).prod(axis=2)
    steps, rewards = np.zeros((25, 16, 5, 6, 25, 16, 5), np.float32), np.full((25, 16, 5, 6), -1.0)
    for cell, people, load, action in itertools.product(range(25), range(16), range(5), range(6)):
        row, column = np.clip(np.add(divmod(cell, 5), moves[action] if action < 4 else 0), 0, 4)
        corner = corners.index(cell) if cell in corners else None
        left, loads = people, np.eye(5)[load]
        if action == 4 and load == 4 and corner is not None and waiting[people, corner]:
            left = people - (1 << corner)
            loads = np.array([k not in (corner, 4) for k in range(5)]) / 3
        elif action == 5 and load < 4:
            loads = np.eye(5)[4]
            rewards[cell, people, load, action] = 20.0 if corner == load else -1.0
        steps[cell, people, load, action, 5 * row + column] = np.outer(crowd[left], loads)
    return cg.FiniteMDP(steps.reshape(2000, 6, 2000), rewards.reshape(2000, 6))


def near_optimal(*temperatures: float) -> Any:
    return lambda env: tuple(
        cg.Boltzmann(q, each) for q in [optimal_q(env, 0.9)] for each in temperatures
    )


LAKE = Task(
    "FrozenLake, ε 0.6 → 0.15", made("FrozenLake-v1"), around_optimal(0.95, 0.6, 0.15), 0.95
)
TAXI = Task("endless taxi", endless_taxi, near_optimal(1.5, 1.2), steps=80_000, seeds=40)
PATIENTS = Task(
    "ICU-Sepsis, 2,000, clinicians", sepsis, clinicians(1.0), steps=25_000, episodes=2000, seeds=20
)
MORE_PATIENTS = Task(
    "ICU-Sepsis, 17,000, 20% optimal",
    sepsis,
    clinicians(0.8),
    steps=180_000,
    episodes=17_000,
    seeds=20,
)
SPARSE = [TAXI, PATIENTS, MORE_PATIENTS] if importlib.util.find_spec("icu_sepsis") else [TAXI]
TASKS = [
    Task(
        "Chain",
        made("coptd_gym/Chain-v0"),
        fixed([0.51, 0.49], [0.49, 0.51]),
        steps=10**6,
        seeds=20,
    ),
    Task("FrozenLake", made("FrozenLake-v1"), around_optimal(0.95, 1.0, 0.1), 0.95),
    Task("FrozenLake8x8", made("FrozenLake8x8-v1"), around_optimal(0.99, 0.5, 0.1)),
    Task(
        "FrozenLake8x8, uniform behavior", made("FrozenLake8x8-v1"), around_optimal(0.99, 1.0, 0.1)
    ),
    Task("rainy Taxi", made("Taxi-v4", is_rainy=True), around_optimal(0.99, 0.5, 0.1)),
    Task("random MDP", made("coptd_gym/RandomMDP-v0"), fixed([0.75, 0.25], [0.25, 0.75])),
    LAKE,
    *SPARSE,
    *(
        dataclasses.replace(each, name=f"{each.name}, no probabilities", has_probabilities=False)
        for each in (LAKE, *SPARSE)
    ),
]


def fitted_policy(log: cg.Transitions, behavior: Any, least: int) -> Any:
    """The greedy policy of the log's own table, among actions that were seen `least` times."""
    states, actions = np.shape(behavior)
    pairs, value = log.obs * actions + log.action, np.zeros(states)
    counts = np.bincount(pairs, minlength=states * actions).reshape(states, actions)
    for _ in range(100):
        backups = log.reward + 0.99 * ~log.terminated * value[log.next_obs]
        q = np.bincount(pairs, backups, counts.size).reshape(counts.shape) / np.maximum(counts, 1)
        q = np.where(counts >= np.minimum(least, counts.max(axis=1, keepdims=True)), q, -np.inf)
        value = q.max(axis=1)
    return np.eye(actions)[q.argmax(axis=1)]
