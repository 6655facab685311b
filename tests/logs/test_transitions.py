"""Logs built by hand: checking, saving, loading and splitting them."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import SAMPLES
from numpy.testing import assert_array_equal

import coptd_gym as cg

COLUMNS = {
    "obs": [0, 1, 0],
    "action": [1, 0, 1],
    "reward": [0.0, 1.0, 0.5],
    "next_obs": [1, 0, 1],
    "terminated": [0, 0, 1],
    "truncated": [0, 0, 0],
    "behavior_prob": [0.5, 0.5, 0.25],
}


def test_ordinary_dtypes_and_pandas():
    frame = pd.DataFrame(COLUMNS, index=[7, 3, 9])
    odd = {name: np.float32(column)[:, None] for name, column in COLUMNS.items()}
    for columns in (COLUMNS, dict(frame.items()), dict(frame.convert_dtypes().items()), odd):
        agent = cg.TD(cg.OneHot(2), gamma=0, alpha=0.5)
        agent.update_many(cg.Transitions(**columns).for_target([[0.5, 0.5], [1, 0]]))
        assert_array_equal(agent.theta, [0.5, 1])
    vectors = pd.Series([np.zeros(2), np.ones(2), np.zeros(2)])
    assert cg.Transitions(
        **{**COLUMNS, "obs": vectors, "next_obs": pd.DataFrame(np.ones((3, 2)))}
    ).obs.shape == (3, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"behavior_prob": np.log([0.5, 0.5, 0.25])}, "log-probability"),
        ({"behavior_prob": [0.5, 0.5, 1.5]}, "at most 1"),
        ({"reward": [0, 1]}, "different lengths.*reward 2"),
        ({"reward": [0, 1, None]}, "finite"),
        ({"terminated": [0, 2, 0]}, "0/1"),
        ({"stream": [0, -1, 0]}, "stream"),
        ({name: [] for name in COLUMNS}, "empty"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        cg.Transitions(**COLUMNS | change)


@pytest.mark.parametrize("env_id", ["Blackjack-v1", "Pendulum-v1"])
def test_logs_round_trip(env_id, tmp_path):
    env = gym.make(env_id)
    env = gym.wrappers.TransformObservation(
        env,
        lambda obs: {"z": obs, "a": 1},
        gym.spaces.Dict(z=env.observation_space, a=gym.spaces.Discrete(2)),
    )
    log = cg.collect(env, cg.Uniform(), 20, 0).for_target(cg.Uniform())
    log.save(tmp_path / "log")
    loaded = cg.Transitions.load(tmp_path / "log")
    np.testing.assert_equal(list(loaded), list(log))
    assert env.observation_space.contains(loaded[3].obs)
    assert (loaded.action_space, loaded.time_limit) == (
        env.action_space,
        env.spec.max_episode_steps,
    )


def test_version_2_keeps_text_and_notes():
    log = cg.Transitions.load(SAMPLES / "transitions_v2.npz")
    assert [(step.obs["status"], step.obs["age"], step.action) for step in log] == [
        ("ill", 61, "treat"),
        ("well", 61, "wait"),
        ("ill", 35, "wait"),
    ]
    assert "last row" in " ".join(log.notes)


def test_a_split_is_seeded_and_keeps_episodes_whole():
    log = cg.collect("FrozenLake-v1", cg.Uniform(), 3000, seed=0)
    log.reward = np.cumsum(log.first).astype(float)  # marks each step with its episode
    one, other = log.split(0.3, seed=1)
    assert len(one) + len(other) == 3000 and not set(one.reward) & set(other.reward)
    assert len(set(one.reward)) == round(0.3 * log.reward[-1])
    assert_array_equal(one.reward, log.split(0.3, seed=1)[0].reward)
    with pytest.raises(ValueError, match="leaves one part empty"):
        log[:1].split()
