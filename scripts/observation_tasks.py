"""Tasks with images, text, action masks and memory, for the accuracy script.

Each policy is a rule written here, with a share of random actions.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from finite_tasks import optimal_q

import coptd_gym as cg
from coptd_gym.envs.inspection import make_env

Env = gym.Env[Any, Any]


class Task(NamedTuple):
    """`policy` takes the share of random actions."""

    name: str
    make: Callable[[], Env]
    policy: Callable[[float], Any]
    behavior: float
    targets: tuple[float, ...]

    def truth(self, noise: float) -> tuple[float, float]:
        """The episode return by on-policy Monte Carlo, and its standard error."""
        log = cg.collect(self.make(), self.policy(noise), 100_000, 10**6)
        episodes = np.split(log.reward, np.flatnonzero(log.terminated | log.truncated) + 1)[:-1]
        returns = [each.sum() for each in episodes]
        return float(np.mean(returns)), float(np.std(returns) / len(returns) ** 0.5)


def mixed(probs: Any, noise: float) -> Any:
    return (1 - noise) * np.asarray(probs) + noise / np.shape(probs)[-1]


def following_the_ball(noise: float) -> Any:
    def policy(obs: Any) -> Any:
        paddle, ball, trail = (int(obs[:, :, plane].any(axis=0).argmax()) for plane in range(3))
        ahead = int(np.sign(np.clip(2 * ball - trail, 0, 9) - paddle))
        return mixed(np.eye(3)[(0, 2, 1)[ahead]], noise)  # The actions are stay, left and right.

    return policy


def fetching(noise: float) -> Any:
    from minigrid.core.constants import IDX_TO_COLOR, IDX_TO_OBJECT

    def policy(obs: Any) -> Any:
        kind, colour, _ = obs["image"][3, 5]  # This is the cell in front.
        if obs["mission"].endswith(f"{IDX_TO_COLOR[colour]} {IDX_TO_OBJECT[kind]}"):
            return mixed([0, 0, 0, 1, 0, 0, 0], noise)
        is_free = IDX_TO_OBJECT[kind] == "empty"
        return mixed([0.15, 0.25, 0.6, 0, 0, 0, 0] if is_free else [0.2, 0.8, 0, 0, 0, 0, 0], noise)

    return policy


def rainy_taxi() -> Env:
    return gym.make("Taxi-v4", is_rainy=True)


@functools.cache
def best_taxi_actions() -> Any:
    return np.eye(6)[optimal_q(rainy_taxi(), 0.99).argmax(axis=1)]


def driving(noise: float) -> Any:
    def policy(obs: Any, info: dict[str, Any]) -> Any:
        weights = mixed(best_taxi_actions()[obs], noise) * info["action_mask"]
        return weights / weights.sum(axis=-1, keepdims=True)

    return cg.WithInfo(policy)


def cartpole_without_speeds() -> Env:
    space = gym.spaces.Box(-np.inf, np.inf, (2,))
    env = gym.make("CartPole-v1", max_episode_steps=200)
    return gym.wrappers.TransformObservation(env, lambda obs: obs[::2], space)


def remembering_the_angle(noise: float) -> Any:
    def step(obs: Any, last: Any) -> tuple[Any, Any]:
        angle = obs[..., 1:]
        leans_right = (angle + 10 * (angle - last))[..., 0] > 0
        return mixed(np.eye(2)[leans_right.astype(int)], noise), angle

    return cg.Recurrent(step, lambda: np.zeros(1, np.float32))


TASKS = [
    Task(
        "MinAtar Breakout (images)",
        lambda: make_env("MinAtar/Breakout-v1", max_episode_steps=300),
        following_the_ball,
        0.4,
        (0.3, 0.15),
    ),
    Task(
        "MiniGrid Fetch (text)",
        lambda: make_env("MiniGrid-Fetch-5x5-N2-v0"),
        fetching,
        0.5,
        (0.3, 0.1),
    ),
    Task("rainy Taxi (masks)", rainy_taxi, driving, 0.7, (0.4, 0.1)),
    Task(
        "CartPole without speeds (memory)",
        cartpole_without_speeds,
        remembering_the_angle,
        0.8,
        (0.7, 0.55),
    ),
]
