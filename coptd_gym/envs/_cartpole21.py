"""CartPole with graded forces."""

from typing import Any

from gymnasium import spaces
from gymnasium.envs.classic_control.cartpole import CartPoleEnv


class CartPole21(CartPoleEnv):
    """Gymnasium's CartPole, where action `a` pushes with `a / 10 − 1` times the full force.

    >>> CartPole21().action_space
    Discrete(21)

    Args:
        sutton_barto_reward: pay −1 for a fall, and 0 otherwise.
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
