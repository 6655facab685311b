"""The tasks of the off-policy literature: the chain, a random MDP, Baird's, Collision and
CartPole.
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.classic_control.cartpole import CartPoleEnv

from coptd_gym._core import checks
from coptd_gym.envs.finite import FiniteMDP
from coptd_gym.envs.outcomes import Outcomes


class Chain(FiniteMDP):
    """Action 0 moves left and 1 right; at an end the state stays. It never terminates.

    Leaving a state in the right half earns 1. The first state is drawn uniformly.

    >>> Chain(4).P[2][1]
    [(1.0, 3, 1.0, False)]

    Args:
        n_states: The number of states, which is at least 2.
        render_mode: "human" or "rgb_array".

    Raises:
        ValueError: If an argument is out of range.
    """

    def __init__(self, n_states: int = 100, render_mode: str | None = None) -> None:
        n = checks.integer("n_states", n_states, 2)
        checks.fits_in_memory(f"A chain of {n:,} states", 200 * n, "Use fewer.")
        state = np.repeat(np.arange(n), 2)
        after = np.clip(state + np.tile([-1, 1], n), 0, n - 1)
        reward, never = (state >= n // 2).astype(float), np.zeros(2 * n, bool)
        outcomes = Outcomes(n, 2, np.arange(2 * n + 1), np.ones(2 * n), after, reward, never)
        self._set_up(outcomes, None, render_mode)


class RandomMDP(FiniteMDP):
    """Uniform random transition weights, and a reward in [0, 1] for each state and action.

    It never terminates.

    >>> len(RandomMDP(n_states=5).P[0][1])
    5

    Args:
        n_states: How many states.
        n_actions: How many actions.
        mdp_seed: Fixes the transitions and rewards.
        render_mode: "human" or "rgb_array".

    Raises:
        ValueError: If an argument is out of range.
    """

    def __init__(
        self,
        n_states: int = 32,
        n_actions: int = 2,
        mdp_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        n, k = checks.integer("n_states", n_states), checks.integer("n_actions", n_actions)
        checks.fits_in_memory(f"A random MDP of {n:,} states", 100 * n * k * n, "Use fewer.")
        rng = np.random.default_rng(checks.integer("mdp_seed", mdp_seed, 0))
        weights = rng.random((n, k, n))
        probs = weights / weights.sum(axis=2, keepdims=True)
        super().__init__(probs, rng.random((n, k)), render_mode=render_mode)


class Baird(FiniteMDP):
    """Baird's counterexample, on which off-policy TD diverges. Every reward is 0.

    Action 0 leads to one of the first six states, action 1 to the seventh. The attributes hold
    the usual features, first weights and policies.

    >>> Baird().features.shape
    (7, 8)

    Args:
        render_mode: "human" or "rgb_array".
    """

    def __init__(self, render_mode: str | None = None) -> None:
        probs = np.zeros((7, 2, 7))
        probs[:, 0, :6], probs[:, 1, 6] = 1 / 6, 1
        super().__init__(probs, 0.0, render_mode=render_mode)
        self.features = np.column_stack([np.diag([2.0] * 6 + [1.0]), [1.0] * 6 + [2.0]])
        self.theta0 = np.array([1.0, 1, 1, 1, 1, 1, 10, 1])
        self.behavior, self.target = np.array([6 / 7, 1 / 7]), np.array([0.0, 1.0])


class Collision(FiniteMDP):
    """A vehicle on a track of eight states, starting in one of the first four.

    Action 0 drives on, and from the last state collides: reward 1, and the episode ends. Action 1
    turns away, which ends the episode in the last four states and drives on in the first four.
    The attributes hold the usual policies, and six binary features with three active.

    >>> Collision().P[7][0]
    [(1.0, 7, 1.0, True)]

    Args:
        render_mode: "human" or "rgb_array".
    """

    def __init__(self, render_mode: str | None = None) -> None:
        table = {
            s: {
                0: [(1.0, min(s + 1, 7), float(s == 7), s == 7)],
                1: [(1.0, s + (s < 4), 0.0, s >= 4)],
            }
            for s in range(8)
        }
        self._set_up(Outcomes.from_table(table), [0.25] * 4 + [0] * 4, render_mode)
        self.behavior = np.array([[1.0, 0.0]] * 4 + [[0.5, 0.5]] * 4)
        self.target = np.array([1.0, 0.0])
        rows = ("111000", "010110", "100101", "001011", "110010", "011100", "101001", "000111")
        self.features = np.array([list(row) for row in rows]).astype(float)


class CartPole21(CartPoleEnv):
    """Gymnasium's CartPole, where action `a` pushes with `a / 10 − 1` times the full force.

    >>> CartPole21().action_space
    Discrete(21)

    Args:
        sutton_barto_reward: Pay −1 for a fall, and 0 otherwise.
        render_mode: "human" or "rgb_array".
    """

    def __init__(self, sutton_barto_reward: bool = False, render_mode: str | None = None) -> None:
        super().__init__(sutton_barto_reward, render_mode)
        self.action_space: Any = spaces.Discrete(21)

    def step(self, action: Any) -> Any:
        if not self.action_space.contains(action):
            raise ValueError(f"The action {action!r} is not in {self.action_space}.")
        full_force = self.force_mag
        self.force_mag = full_force * (int(action) - 10) / 10
        try:
            return super().step(1)  # which pushes right with force_mag
        finally:
            self.force_mag = full_force
