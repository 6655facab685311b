"""How close `evaluate` comes to the truth, and how often its intervals cover it.

    python scripts/accuracy.py [--seeds 20] [--finite-seeds 200] [--only CartPole]

Prints the tables of docs/accuracy.md.
"""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import joblib
import numpy as np

import coptd_gym as cg
from coptd_gym import exact

QUANTITIES = ("discounted_return", "episode_return", "average_reward")
TRUTH_SEED = 10**6


@dataclasses.dataclass(frozen=True)
class Task:
    name: str
    env: str
    policies: Callable[[gym.Env[Any, Any]], tuple[Any, Any]]
    gamma: float = 0.99
    steps: int = 100_000
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    truth_steps: int = 0  # of on-policy Monte Carlo; 0 where the truth is exact
    drop_probabilities: bool = False

    def make(self, **options: Any) -> gym.Env[Any, Any]:
        return gym.make(self.env, **self.options, **options)


def optimal_q(env: Any, gamma: float) -> Any:
    table = env.unwrapped.P
    flat = np.array([(s, a, *each) for s in table for a in table[s] for each in table[s][a]], float)
    state, action, after = (flat[:, column].astype(int) for column in (0, 1, 3))
    q: Any = np.zeros((len(table), len(table[0])))
    for _ in range(2000):
        backup = flat[:, 2] * (flat[:, 4] + gamma * (1 - flat[:, 5]) * q.max(axis=1)[after])
        q = np.bincount(state * q.shape[1] + action, backup).reshape(q.shape)
    return q.round(10)


def around_optimal(gamma: float, *epsilons: float) -> Any:
    return lambda env: tuple(cg.EpsilonGreedy(optimal_q(env, gamma), each) for each in epsilons)


def around(rule: Callable[[Any], Any], *epsilons: float) -> Any:
    """The last action where `rule` holds and the first elsewhere, with random ones mixed in."""

    def policies(env: Any) -> Any:
        n = int(env.action_space.n)
        tables = [np.eye(n)[[0, -1]] * (1 - each) + each / n for each in epsilons]
        return tuple((lambda obs, table=table: table[int(rule(obs))]) for table in tables)

    return policies


def fixed(behavior: Any, target: Any) -> Any:
    return lambda env: (behavior, target)


def swing(obs: Any) -> Any:
    return np.tanh(obs[..., 2:])


CHAIN = Task("Chain", "coptd_gym/Chain-v0", fixed([0.51, 0.49], [0.49, 0.51]), steps=10**6)
LAKE = Task("FrozenLake, ε 0.6 → 0.15", "FrozenLake-v1", around_optimal(0.95, 0.6, 0.15), 0.95)
CARTPOLE = Task(
    "CartPole",
    "CartPole-v1",
    around(lambda o: o[2] + 0.5 * o[3] > 0, 1.0, 0.6),
    truth_steps=3_000_000,
)
TASKS = [
    CHAIN,
    Task("FrozenLake", "FrozenLake-v1", around_optimal(0.95, 1.0, 0.1), 0.95),
    Task("FrozenLake8x8", "FrozenLake8x8-v1", around_optimal(0.99, 0.5, 0.1)),
    Task("FrozenLake8x8, uniform behavior", "FrozenLake8x8-v1", around_optimal(0.99, 1.0, 0.1)),
    Task("rainy Taxi", "Taxi-v4", around_optimal(0.99, 0.5, 0.1), options={"is_rainy": True}),
    Task("random MDP", "coptd_gym/RandomMDP-v0", fixed([0.75, 0.25], [0.25, 0.75])),
    LAKE,
    *(
        dataclasses.replace(each, name=f"{each.name}, no probabilities", drop_probabilities=True)
        for each in (LAKE, CHAIN)
    ),
    CARTPOLE,
    Task(
        "MountainCar", "MountainCar-v0", around(lambda o: o[1] > 0, 0.4, 0.1), truth_steps=1_000_000
    ),
    Task("Acrobot", "Acrobot-v1", around(lambda o: o[5] > 0, 0.5, 0.2), truth_steps=1_000_000),
    Task(
        "Pendulum",
        "Pendulum-v1",
        fixed(cg.Gaussian(0.0, 1.0), cg.Gaussian(lambda obs: 0.3 * swing(obs), 0.9)),
        gamma=0.95,
        truth_steps=1_000_000,
    ),
]


def truth_of(task: Task) -> dict[str, float]:
    env = task.make()
    target = task.policies(env)[1]
    if not task.truth_steps:
        truth = {"average_reward": exact.average_reward(env, target)}
        if env.spec and env.spec.max_episode_steps:
            truth["discounted_return"] = exact.discounted_return(env, target, task.gamma)
            truth["episode_return"] = exact.episode_return(env, target)
        return truth
    # The discounted return runs past the time limit, so episodes get until it has faded.
    assert env.spec is not None and env.spec.max_episode_steps is not None
    limit = env.spec.max_episode_steps
    longer = task.make(max_episode_steps=max(limit, int(np.log(1e-4) / np.log(task.gamma))))
    log = cg.collect(longer, target, task.truth_steps, TRUTH_SEED)
    episodes = np.split(log.reward, np.flatnonzero(log.terminated | log.truncated) + 1)[:-1]
    within = [rewards[:limit] for rewards in episodes]
    return {
        "discounted_return": float(
            np.mean([r @ task.gamma ** np.arange(len(r)) for r in episodes])
        ),
        "episode_return": float(np.mean([rewards.sum() for rewards in within])),
        "average_reward": float(np.concatenate(within).mean()),
    }


def one_run(task: Task, policies: tuple[Any, Any], seed: int) -> cg.Report:
    log = cg.collect(task.make(), policies[0], task.steps, seed)
    if task.drop_probabilities:
        log = dataclasses.replace(log, behavior_prob=None)
    return cg.evaluate(log, policies[1], gamma=task.gamma)


def percent(error: float) -> str:
    return (
        "< 0.01%"
        if error < 1e-4
        else f"{100 * error:.1f}%"
        if error >= 1e-3
        else f"{100 * error:.2f}%"
    )


def rows_for(task: Task, truth: dict[str, float], reports: list[cg.Report]) -> list[str]:
    rows = []
    shown = QUANTITIES[:2] if "episode_return" in truth else QUANTITIES[2:]
    for quantity in shown:
        true = truth[quantity]
        value, low, high = np.array([getattr(report, quantity) for report in reports]).T
        rmse, half = (
            np.sqrt(np.mean((value - true) ** 2)),
            np.mean((high - low)[np.isfinite(high)]) / 2,
        )
        rival = [
            report.baselines.get("weighted_per_decision_is", {}).get(quantity, np.nan)
            for report in reports
        ]
        rival_rmse = np.sqrt(np.mean((np.array(rival) - true) ** 2))
        cells = [
            task.name,
            quantity.replace("_", " "),
            f"{true:.4g}",
            percent(rmse / abs(true)),
            f"{np.mean((low <= true) & (true <= high)):.0%}",
            percent(half / abs(true)),
            f"{half / (1.96 * rmse):.2f}" if rmse > 1e-9 * abs(true) else "exact",
            "" if np.isnan(rival_rmse) else percent(rival_rmse / abs(true)),
            f"{np.mean([bool(report.warnings) for report in reports]):.0%}",
            f"{np.mean(np.isinf(high)):.0%}",
        ]
        rows.append(f"| {' | '.join(cells)} |")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="runs of each continuous task")
    parser.add_argument("--finite-seeds", type=int, default=200, help="runs of each finite task")
    parser.add_argument("--only", default="", help="run the tasks whose name holds this")
    arguments = parser.parse_args()
    header = ["task", "quantity", "truth", "RMSE", "covers", "half-width", "width / 3.92 RMSE"]
    header += ["RMSE of weighted per-decision IS", "warns", "unknown"]
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    with joblib.Parallel(-1) as parallel:
        for task in (each for each in TASKS if arguments.only in each.name):
            seeds = range(arguments.seeds if task.truth_steps else arguments.finite_seeds)
            policies = task.policies(task.make())
            jobs = [joblib.delayed(one_run)(task, policies, seed) for seed in seeds]
            truth, *runs = parallel([joblib.delayed(truth_of)(task), *jobs])
            print("\n".join(rows_for(task, truth, runs)), flush=True)


if __name__ == "__main__":
    main()
