"""Collecting in any action space, and never reading a table that a wrapper has outdated."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.toy_text import FrozenLakeEnv
from helpers import chain

import coptd_gym as cg


class Paid(gym.Env):
    """One decision, which earns the sum of the action's entries."""

    observation_space = spaces.Dict([("z", spaces.Discrete(2)), ("a", spaces.Discrete(3))])

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return {"z": 1, "a": 0}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        parts = action.values() if isinstance(action, dict) else action
        return {"z": 0, "a": 2}, float(sum(np.sum(each) for each in parts)), True, False, {}


@pytest.mark.parametrize(
    ("space", "best", "mean"),
    [
        (spaces.MultiDiscrete([2, 3]), np.array([1, 2]), 1.5),
        (spaces.MultiBinary(3), np.int8([1, 1, 1]), 1.5),
        (spaces.Box(0, 3, (1,), np.int64), np.array([3]), 1.5),
        (spaces.Tuple([spaces.Discrete(2), spaces.Discrete(3)]), (1, 2), 1.5),
        (spaces.Dict(y=spaces.Discrete(3), x=spaces.Discrete(2)), {"y": 2, "x": 1}, 1.5),
    ],
)
def test_compound_actions_and_the_order_of_keys(space, best, mean, tmp_path):
    def target(obs):
        assert list(obs) == ["z", "a"]
        return best

    cg.collect(Paid(space), cg.Uniform(), 1500, seed=0).save(tmp_path / "log.npz")
    log = cg.Transitions.load(tmp_path / "log.npz")
    assert log.reward.mean() == pytest.approx(mean, abs=0.12)
    assert cg.evaluate(log, cg.Deterministic(target)).episode_return.value == pytest.approx(
        3, abs=0.01
    )


class Generous(FrozenLakeEnv):
    def step(self, action):
        obs, reward, *rest = super().step(action)
        return obs, reward + 5, *rest


@pytest.mark.parametrize(
    ("env", "name"),
    [
        (Generous(), "Generous"),
        (gym.wrappers.TransformReward(chain(4), lambda r: r + 5), "TransformReward"),
    ],
)
def test_changed_steps_are_not_read_from_the_table(env, name):
    assert cg.collect(env, cg.Uniform(), 100, seed=0).reward.min() == 5
    with pytest.raises(ValueError, match=name):
        cg.exact.average_reward(env, cg.Uniform())


def test_a_function_may_return_a_jax_array():
    import jax.numpy as jnp

    log = cg.collect("CartPole-v1", lambda obs: jnp.array([0.25, 0.75]), 20, seed=0)
    assert log.behavior_prob.tolist() == [0.25 + 0.5 * action for action in log.action]
