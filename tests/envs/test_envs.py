import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import chain
from numpy.testing import assert_allclose, assert_array_equal

import coptd_gym as cg
from coptd_gym import exact

IDS = [
    f"coptd_gym/{name}-v0" for name in ("Chain", "RandomMDP", "CartPole21", "Baird", "Collision")
]


@pytest.mark.filterwarnings("ignore:.*infinity")
@pytest.mark.parametrize("env_id", IDS)
def test_check_env_and_rendering(env_id):
    check_env(gym.make(env_id).unwrapped)
    with gym.make(env_id, render_mode="rgb_array") as env:
        env.reset(seed=0)
        frames = set()
        for _ in range(3):
            env.step(0)
            frames.add(env.render().tobytes())
    assert len(frames) > 1


def test_cartpole21_spans_gymnasiums_forces():
    def pushed(env_id, action):
        env = gym.make(env_id)
        env.reset(seed=0)
        return env.step(action)[0]

    left, right = (pushed("CartPole-v1", action) for action in (0, 1))
    for action in (0, 5, 10, 20):
        assert_allclose(pushed(IDS[2], action), left + (right - left) * action / 20, atol=1e-6)


def test_random_mdp_is_fixed_by_its_seed():
    one, same, other = (
        gym.make(IDS[1], n_states=3, mdp_seed=seed).unwrapped.P for seed in (1, 1, 2)
    )
    assert one == same != other


def test_collision_values():
    env = cg.envs.Collision()
    assert_allclose(exact.state_values(env, env.target, 0.9), 0.9 ** np.arange(7, -1, -1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[[0.5, 0.4]], [[0, 1]]], 0), "sum to 1"),
        (([[[1.5, -0.5]], [[0, 1]]], 0), "negative"),
        (([[[1, 0]], [[0, 1]]], [1, 2, 3]), "rewards"),
        (([[[1, 0]], [[0, 1]]], [1, np.nan]), "finite"),
        (([[[1, 0]], [[0, 1]]], 0, [1, 1]), "initial_state_distrib"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(ValueError, match=message):
        cg.FiniteMDP(*arguments)


def test_sizes_past_memory_are_refused():
    with pytest.raises(ValueError, match="memory"):
        cg.envs.RandomMDP(10**6)
    with pytest.raises(ValueError, match="memory"):
        cg.collect(chain(), [0.5, 0.5], 10**13)


@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "coptd_gym/Collision-v0"])
def test_simulated_collection_has_the_stepped_distribution(env_id):
    env = gym.make(env_id, max_episode_steps=6)
    table = np.random.default_rng(0).dirichlet(np.ones(env.action_space.n), env.observation_space.n)
    fast, slow = (cg.collect(each, table, 40_000, 0) for each in (env, gym.Wrapper(env)))
    assert not np.array_equal(fast.obs, slow.obs)
    for column in ("obs", "action", "next_obs", "terminated", "truncated", "first", "reward"):
        shares = [
            np.bincount(getattr(log, column).astype(int), minlength=16) / 40_000
            for log in (fast, slow)
        ]
        assert_allclose(*shares, atol=0.012)
    assert_allclose(fast.behavior_prob, table[fast.obs, fast.action])


def test_collect_never_skips_a_users_code():
    class Doubled(cg.envs.Chain):
        def step(self, action):
            obs, reward, *rest = super().step(action)
            return obs, 2 * reward, *rest

    for env in (Doubled(4), gym.wrappers.TransformReward(chain(4), lambda reward: 2 * reward)):
        assert cg.collect(env, [0.5, 0.5], 200, 0).reward.max() == 2


@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "CartPole-v1"])
def test_one_seed_gives_one_log(env_id):
    one, same, other = (cg.collect(env_id, cg.Uniform(), 300, seed) for seed in (1, 1, 2))
    assert_array_equal(one.obs, same.obs)
    assert not np.array_equal(one.obs, other.obs)
