"""Against the real Stable-Baselines3, Minari and Dask."""

import csv
import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import Recorder, run
from numpy.testing import assert_allclose, assert_array_equal
from test_experiments import PROBLEM, SPEC, errors

import coptd_gym as cg
from coptd_gym import exact
from coptd_gym.cli import main
from coptd_gym.experiments import sweep

pytestmark = pytest.mark.extras


@pytest.fixture(scope="module")
def sb3():
    import stable_baselines3
    import torch

    torch.set_num_threads(1)
    return stable_baselines3


def test_a_trained_model_against_evaluate_policy(sb3, tmp_path, capsys):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    from coptd_gym.integrations.sb3 import SB3Policy

    model = sb3.PPO("MlpPolicy", "CartPole-v1", seed=0).learn(6000)
    truth, _ = evaluate_policy(
        model, make_vec_env("CartPole-v1", 20, seed=0), 1500, deterministic=False
    )
    report = cg.evaluate("CartPole-v1", model, SB3Policy(model, epsilon=0.3), steps=60_000, seed=0)
    assert truth > 1.2 * report.baselines["behavior"]["episode_return"] > 30
    assert report.episode_return.value == pytest.approx(truth, rel=0.12)
    model.save(tmp_path / "model.zip")
    options = ["--behavior", f"{tmp_path}/model.zip", "--target", f"{tmp_path}/model.zip:greedy"]
    assert main(["run", "CartPole-v1", *options, "--steps", "500", "--agent", "td", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["agents"]["TD"]["estimate"] > 0


@pytest.mark.parametrize(
    ("name", "env_id"), [("PPO", "FrozenLake-v1"), ("A2C", "Acrobot-v1"), ("DQN", "CartPole-v1")]
)
def test_probabilities_are_those_of_predict(sb3, name, env_id, tmp_path):
    from coptd_gym.integrations.sb3 import SB3Policy
    from coptd_gym.policies import load_model

    model = getattr(sb3, name)("MlpPolicy", env_id, seed=0).learn(200)
    obs, _ = gym.make(env_id).reset(seed=0)
    drawn = np.bincount(
        [int(model.predict(obs)[0]) for _ in range(2000)], minlength=model.action_space.n
    )
    assert_allclose(SB3Policy(model).probs(obs), drawn / 2000, atol=0.04)
    assert SB3Policy(model, greedy=True).probs(obs)[model.predict(obs, deterministic=True)[0]] == 1
    model.save(tmp_path / "model.zip")
    assert type(load_model(tmp_path / "model.zip")) is type(model)


def test_continuous_models(sb3):
    import torch

    from coptd_gym.integrations.sb3 import SB3Policy

    model = sb3.PPO("MlpPolicy", "Pendulum-v1", seed=0)
    log = cg.collect("Pendulum-v1", model, 50, 0)
    log_prob = model.policy.evaluate_actions(torch.tensor(log.obs), torch.tensor(log.action))[1]
    assert_allclose(np.log(log.behavior_prob), log_prob.detach(), atol=1e-4)
    with pytest.raises(ValueError, match="deterministic"):
        SB3Policy(model, greedy=True)


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_the_callback_logs_the_targets_value(sb3, name, tmp_path):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.logger import configure

    from coptd_gym.integrations.sb3 import OffPolicyEvaluationCallback

    def make():
        return gym.make("coptd_gym/Chain-v0", n_states=6, max_episode_steps=10)

    options = (
        {"n_steps": 256, "n_epochs": 2}
        if name == "PPO"
        else {"learning_starts": 1000, "exploration_final_eps": 0.5}
    )
    model = getattr(sb3, name)("MlpPolicy", make_vec_env(make, 2), gamma=0.9, seed=0, **options)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    callback = OffPolicyEvaluationCallback({"right": [0.3, 0.7]}, every=2000, window=5000)
    model.learn(6000, callback=callback)
    report = callback.reports["right"]
    assert report.steps == 5000 and not report.warnings
    assert report.discounted_return.value == pytest.approx(
        exact.discounted_return(make(), [0.3, 0.7], 0.9), rel=0.05
    )
    assert report.episode_return.value == pytest.approx(
        exact.episode_return(make(), [0.3, 0.7]), rel=0.05
    )
    with open(tmp_path / "progress.csv") as file:
        logged = [row["ope/right/episode_return"] for row in csv.DictReader(file)]
    assert float([each for each in logged if each][-1]) == pytest.approx(
        report.episode_return.value
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "Blackjack-v1"])
def test_minari(env_id, tmp_path, monkeypatch, capsys):
    import minari

    from coptd_gym.integrations.minari import from_minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector, recorder = minari.DataCollector(gym.make(env_id)), Recorder()
    run(
        cg.OffPolicyEvaluationWrapper(collector, cg.Uniform(), cg.Uniform(), {"log": recorder}),
        1500,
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


def test_a_dask_cluster_gives_the_local_results(tmp_path):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = sweep(
            PROBLEM, [SPEC], tmp_path / "remote", seeds=4, scheduler=cluster.scheduler_address
        )
        assert cluster.scheduler.n_tasks >= 4
    assert_array_equal(
        errors(remote), errors(sweep(PROBLEM, [SPEC], tmp_path / "local", seeds=4, workers=1))
    )
    assert len(list(tmp_path.glob("remote/runs/*.json"))) == 8
