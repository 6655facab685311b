"""Logs and checkpoints: making, saving and loading them."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import AGENTS, fed, make_agent, random_steps
from numpy.testing import assert_allclose, assert_array_equal

import coptd_gym as cg

SAMPLES = Path(__file__).parent / "samples"
STEPS = random_steps(200, streams=(0, 1))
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


@pytest.mark.parametrize(
    "features",
    [
        cg.Constant(),
        cg.Binary(12),
        cg.FeatureTable(np.eye(12) + 1),
        cg.Linear(gym.spaces.Discrete(12)),
        cg.TileCoding([0], [12], 30, 2, max_features=16),
        cg.GridAggregation([0], [12], 4),
        cg.KMeansAggregation.fit(np.arange(12), 3, seed=0),
    ],
)
@pytest.mark.parametrize("name", ["COPTD", "LogCOPTD", "HTD", "LSCOP"])
def test_checkpoints_resume_exactly(features, name, tmp_path):
    options = {} if name == "LSCOP" else {"lam": 0.5, "alpha": cg.Decay(0.01)}
    agent = fed(make_agent(name, features, **options), STEPS[:100])
    agent.save(tmp_path / "agent.npz")
    assert_array_equal(
        fed(cg.load(tmp_path / "agent.npz"), STEPS[100:]).theta, fed(agent, STEPS[100:]).theta
    )


def test_functions_are_passed_again(tmp_path):
    def position(state):
        return [1, state / 12]

    agent = fed(cg.COPTD(cg.FunctionFeatures(position, 2)), STEPS[:100])
    agent.save(tmp_path / "agent.npz")
    with pytest.raises(ValueError, match="features=..."):
        cg.load(tmp_path / "agent.npz")
    resumed = cg.load(tmp_path / "agent.npz", features=position)
    assert_array_equal(fed(resumed, STEPS[100:]).theta, fed(agent, STEPS[100:]).theta)


def test_bad_files(tmp_path):
    path, good = tmp_path / "bad.npz", SAMPLES / "checkpoint_v1_TD.npz"
    members = dict(np.load(good))
    newer = np.array(json.dumps(json.loads(members["header"].item()) | {"version": 2}))
    for write, message in [
        (lambda: path.write_bytes(good.read_bytes()[:-40]), "cut short"),
        (lambda: path.write_bytes(b""), "not a coptd-gym"),
        (lambda: path.write_bytes(pickle.dumps(1)), "not a coptd-gym"),
        (lambda: np.savez(path, x=[1]), "not a coptd-gym"),
        (lambda: cg.Transitions(**COLUMNS).save(path), "transitions file"),
        (lambda: np.savez(path, **members | {"header": newer}), "Upgrade"),
        (lambda: np.savez(path, **members | {"state.theta.base": np.ones(1)}), "changed"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            cg.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    agent = fed(cg.TD(cg.OneHot(12)), STEPS[:100])
    agent.save(tmp_path / "agent.npz")

    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(OSError, match="No space"):
        fed(agent, STEPS[100:]).save(tmp_path / "agent.npz")
    assert cg.load(tmp_path / "agent.npz").steps == 100 and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("name", AGENTS)
def test_version_1_checkpoints_still_resume(name):
    """Each sample is the agent below after the first half of the sample log."""
    log = cg.Transitions.load(SAMPLES / "transitions_v1.npz")
    resumed = cg.load(SAMPLES / f"checkpoint_v1_{name}.npz")
    resumed.update_many(log[100:])
    fresh = make_agent(name, cg.Binary(12), **({} if name == "LSCOP" else {"lam": 0.5}))
    assert_allclose(resumed.theta, fed(fresh, log).theta, rtol=1e-7)
