"""Saving agents, and resuming them."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import AGENTS, FIRST_AGENTS, SAMPLES, fed, make_agent, random_steps
from numpy.testing import assert_allclose, assert_array_equal

import coptd_gym as cg

STEPS = random_steps(200, streams=(0, 1))


@pytest.mark.parametrize(
    "features",
    [
        cg.Constant(),
        cg.Binary(12),
        cg.FeatureTable(np.eye(12) + 1),
        cg.Linear(gym.spaces.Discrete(12)),
        cg.TileCoding([0], [12], 30, 2, max_features=16),
        cg.TileCoding([0], [12], 2, 16),
        cg.GridAggregation([0], [12], 4),
        cg.KMeansAggregation.fit(np.arange(12), 3, seed=0),
        cg.Fourier([0], [12], 5),
        cg.RadialBasis.fit(np.arange(12), 3),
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
    newer = np.array(json.dumps(json.loads(members["header"].item()) | {"version": 99}))
    for write, message in [
        (lambda: path.write_bytes(good.read_bytes()[:-40]), "cut short"),
        (lambda: path.write_bytes(b""), "not a coptd-gym"),
        (lambda: path.write_bytes(pickle.dumps(1)), "not a coptd-gym"),
        (lambda: np.savez(path, x=[1]), "not a coptd-gym"),
        (lambda: cg.Transitions.from_steps(STEPS).save(path), "transitions file"),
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
    if name not in FIRST_AGENTS:
        log.behavior_prob = np.full(len(log), 0.5)
    resumed = cg.load(SAMPLES / f"checkpoint_v1_{name}.npz")
    resumed.update_many(log[100:])
    fresh = make_agent(name, cg.Binary(12), **({} if name == "LSCOP" else {"lam": 0.5}))
    assert_allclose(resumed.theta, fed(fresh, log).theta, rtol=1e-7)


def test_a_released_lscop_on_tiles_goes_on_without_traces(tmp_path):
    log = cg.Transitions.load(SAMPLES / "transitions_v1.npz")
    cg.load(SAMPLES / "checkpoint_v1_LSCOP_tiles.npz").save(tmp_path / "again.npz")
    resumed = cg.load(tmp_path / "again.npz")
    resumed.update_many(log[100:])
    one_step = cg.LSCOP(resumed.features, ratio_features=cg.Constant())
    one_step.update_many(log)
    assert_allclose(resumed.theta, one_step.theta, rtol=1e-7)
