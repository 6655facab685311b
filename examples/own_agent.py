"""An agent and a feature set of your own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import coptd_gym as cg


class RowAndColumn(cg.Features):
    """FrozenLake's cell, as one of four rows and one of four columns."""

    n_features = 8

    def __call__(self, obs: int) -> NDArray[Any]:
        return np.concatenate(np.eye(4)[list(divmod(obs, 4))])


class ClippedTD:
    """TD(0) with a cap on the importance ratio, which trades variance for bias."""

    def __init__(self, features: cg.Features, gamma: float = 0.9, cap: float = 1.5) -> None:
        self.features, self.gamma, self.cap = features, gamma, cap
        self.theta = np.zeros(features.n_features)

    def update(self, step: cg.Transition) -> None:
        ahead = 0.0 if step.terminated else self.gamma * self.value(step.next_obs)
        delta = step.reward + ahead - self.value(step.obs)
        self.theta += 0.005 * min(step.rho, self.cap) * delta * self.features(step.obs)

    def value(self, obs: int) -> float:
        return float(self.theta @ self.features(obs))


def main(steps: int = 100_000) -> tuple[float, float]:
    print("checks passed:", *cg.check_agent(ClippedTD))
    log = cg.collect("FrozenLake-v1", cg.Uniform(), steps, seed=0).for_target([0.1, 0.4, 0.4, 0.1])
    own, built_in = ClippedTD(RowAndColumn()), cg.TD(RowAndColumn(), gamma=0.9)
    for step in log:
        own.update(step)
    built_in.update_many(log)
    print(f"beside the goal: ClippedTD {own.value(14):.3f}, TD {built_in.value(14):.3f}")
    return own.value(14), built_in.value(14)


if __name__ == "__main__":
    main()
