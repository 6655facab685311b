"""How well a cost, a success rate and two measures of risk are estimated on a finite task.

    python scripts/risk_accuracy.py [--seeds 100]

It prints the table of docs/accuracy.md. The task is FrozenLake with a price on each step, whose
distribution of returns is known exactly. The rival is weighted importance sampling of whole
episodes, with a percentile bootstrap.
"""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
from finite_tasks import optimal_q

import coptd_gym as cg
from coptd_gym._core.checks import Array

STEPS, LIMIT, PRICE, THRESHOLD, SHARE = 20_000, 100, 0.01, -0.305, 0.1
COSTLY_ACTION, GOAL, RESAMPLES = 1, 15, 400
FIGURES = "cost", "success rate", f"`chance_below({THRESHOLD:g})`", f"`cvar({SHARE})`"


class PricedLake(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, _ = self.env.step(action)
        info = {"cost": float(action == COSTLY_ACTION), "is_success": obs == GOAL}
        return obs, float(reward) - PRICE, terminated, truncated, info


def figures(weights: Array, costs: Array, successes: Array, returns: Array) -> Array:
    """The `FIGURES` of weighted episodes."""
    weights, order = weights / weights.sum(), np.argsort(returns)
    in_tail = np.diff(np.minimum(np.cumsum(weights[order]), SHARE), prepend=0)
    means = [weights @ each for each in (costs, successes, returns < THRESHOLD)]
    return np.array([*means, in_tail @ returns[order] / SHARE])


def truths(env: Any, target: Array) -> Array:
    """A return follows from an episode's length and its end, whose chances are carried forward."""
    table, alive, cost = env.unwrapped.P, np.eye(len(target))[0], 0.0
    ended = np.zeros((LIMIT, 2))
    for time in range(LIMIT):
        cost, after = cost + alive @ target[:, COSTLY_ACTION], np.zeros(len(alive))
        for (state, action), prob in np.ndenumerate(alive[:, None] * target):
            for chance, following, _, terminated in table[state][action]:
                if terminated or time == LIMIT - 1:
                    ended[time, int(following == GOAL)] += prob * chance
                else:
                    after[following] += prob * chance
        alive = after
    times, successes = np.indices(ended.shape).reshape(2, -1)
    returns = successes - PRICE * (times + 1)
    return figures(ended.ravel(), np.full(ended.size, cost), successes, returns)


def by_importance(log: cg.Transitions, seed: int) -> Array:
    """A row for each figure, with its value and the ends of its interval."""
    assert log.rho is not None
    bounds = np.append(0, np.flatnonzero(log.terminated | log.truncated) + 1)
    weights = np.multiply.reduceat(log.rho[: bounds[-1]], bounds[:-1])
    signals = log.outcomes["cost"], log.outcomes["is_success"], log.reward
    sums = [np.add.reduceat(each[: bounds[-1]], bounds[:-1]) for each in signals]
    counts = np.random.default_rng(seed).poisson(size=(RESAMPLES, len(weights)))
    resampled = [figures(weights * each, *sums) for each in counts]
    return np.vstack([figures(weights, *sums), np.quantile(resampled, [0.025, 0.975], axis=0)]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds, env = range(parser.parse_args().seeds), PricedLake(gym.make("FrozenLake-v1"))
    greedy = np.eye(4)[optimal_q(env, 0.99).argmax(axis=1)]
    behavior, target = (epsilon / 4 + (1 - epsilon) * greedy for epsilon in (0.3, 0.15))
    ours, theirs = [], []
    for seed in seeds:
        log = cg.collect(env, behavior, STEPS, seed, outcomes=["cost"])
        report = cg.evaluate(log, target, seed=seed)
        risks = report.chance_below(THRESHOLD), report.cvar(SHARE)
        ours.append([report.outcomes["cost"], report.outcomes["is_success"], *risks])
        theirs.append(by_importance(log.for_target(target), seed))
    print("| figure | truth | covers | half-width | IS covers | half-width of IS |")
    print("| --- " * 6 + "|")
    for k, (name, true) in enumerate(zip(FIGURES, truths(env, target), strict=True)):
        cells = [name, f"{true:.3g}"]
        for found in (ours, theirs):
            _, low, high = np.array(found)[:, k].T
            covers = np.sum((low <= true) & (true <= high))
            cells += [f"{covers} of {len(seeds)}", f"{np.median(high - low) / 2:.2g}"]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
