"""Against the real Minari."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import Recorder, chain, run
from numpy.testing import assert_allclose, assert_array_equal
from tiny_tasks import Lamp

import coptd_gym as cg
from coptd_gym.cli import main
from coptd_gym.logs.readers.minari import from_minari

pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture
def minari(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return minari


@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "Blackjack-v1"])
def test_a_dataset_is_the_log_that_was_run(minari, env_id, capsys):
    collector, recorder = minari.DataCollector(gym.make(env_id)), Recorder()
    run(
        cg.OffPolicyEvaluationWrapper(collector, cg.Uniform(), cg.Uniform(), {"log": recorder}),
        3000,
    )
    dataset = collector.create_dataset("test/data-v0")
    log, expected = from_minari(dataset), cg.Transitions.from_steps(recorder.seen)
    for name in ("obs", "action", "reward", "next_obs", "terminated", "truncated", "first"):
        assert_array_equal(getattr(log, name), getattr(expected, name))
    report = cg.evaluate(dataset, cg.Uniform())
    assert "estimated" in report.notes[0]
    for source in ("test/data-v0", "minari:test/data-v0"):
        assert main(["evaluate", source, "--target", "uniform", "--json"]) == 0
        assert json.loads(capsys.readouterr().out) == report.to_dict()


def test_the_wrappers_probabilities_are_recorded(minari, tmp_path):
    behavior = np.array([0.4, 0.3, 0.2, 0.1])
    inner = cg.OffPolicyEvaluationWrapper(gym.make("FrozenLake-v1"), behavior, cg.Uniform())
    collector = minari.DataCollector(inner, record_infos=True)
    collector.reset(seed=0)
    for _ in range(80):
        if any(collector.step(inner.sample_action())[2:4]):
            collector.reset()
    log = from_minari(collector.create_dataset("test/infos-v0", eval_env="FrozenLake-v1"))
    assert_allclose(log.behavior_prob, behavior[log.action])
    from_file = cg.read_log(tmp_path / "test/infos-v0/data/main_data.hdf5")
    for name in ("obs", "action", "reward", "behavior_prob"):
        assert_array_equal(getattr(from_file, name), getattr(log, name))


def test_dict_observations_without_probabilities(minari):
    plain = chain(4, max_episode_steps=10)
    space = gym.spaces.Dict(row=gym.spaces.Discrete(2), column=gym.spaces.Discrete(2))
    keyed = gym.wrappers.TransformObservation(
        plain, lambda s: {"row": s // 2, "column": s % 2}, space
    )
    collector = minari.DataCollector(keyed)
    run(cg.OffPolicyEvaluationWrapper(collector, cg.Uniform(), cg.Uniform()), 2000)
    dataset = collector.create_dataset("test/keyed-v0", eval_env="coptd_gym/Chain-v0")
    report = cg.evaluate(dataset, lambda obs: [0.2, 0.8] if obs["row"] else [0.5, 0.5])
    truth = cg.exact.episode_return(plain, [[0.5, 0.5]] * 2 + [[0.2, 0.8]] * 2)
    assert report.episode_return.value == pytest.approx(truth, rel=0.06)


@pytest.mark.parametrize("form", ["image", "text"])
def test_datasets_with_images_and_text(minari, form):
    collector, recorder = minari.DataCollector(Lamp(form)), Recorder()
    run(cg.OffPolicyEvaluationWrapper(collector, cg.Uniform(), cg.Uniform(), {"log": recorder}), 20)
    log = from_minari(collector.create_dataset("test/lamp-v0"))
    np.testing.assert_equal([step.obs for step in log], [step.obs for step in recorder.seen])
