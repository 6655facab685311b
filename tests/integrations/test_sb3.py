"""Against the real Stable-Baselines3 and sb3-contrib."""

import csv
import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import chain, covers
from numpy.testing import assert_allclose
from tiny_tasks import Lamp, naming

import coptd_gym as cg
from coptd_gym import exact
from coptd_gym.cli import main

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

    from coptd_gym.policies.kinds.sb3 import SB3Policy

    model = sb3.PPO("MlpPolicy", "CartPole-v1", seed=0).learn(6000)
    truth, _ = evaluate_policy(
        model, make_vec_env("CartPole-v1", 20, seed=0), 1500, deterministic=False
    )
    report = cg.evaluate("CartPole-v1", model, SB3Policy(model, epsilon=0.3), steps=20_000, seed=0)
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
    from coptd_gym.policies.kinds.sb3 import SB3Policy
    from coptd_gym.policies.kinds.sb3_files import load_model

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

    model = sb3.PPO("MlpPolicy", "Pendulum-v1", seed=0)
    log = cg.collect("Pendulum-v1", model, 50, 0)
    log_prob = model.policy.evaluate_actions(torch.tensor(log.obs), torch.tensor(log.action))[1]
    assert_allclose(np.log(log.behavior_prob), log_prob.detach(), atol=1e-4)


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


def built(name, env, **options):
    import sb3_contrib
    import stable_baselines3

    kind = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    small = {"buffer_size": 500} if name in ("SAC", "TD3", "DDPG", "TQC", "QRDQN", "DQN") else {}
    return kind(
        "MlpLstmPolicy" if "Recurrent" in name else "MlpPolicy", env, seed=0, **small, **options
    )


@pytest.mark.parametrize(
    ("name", "env_id", "options"),
    [
        *((name, "Pendulum-v1", {}) for name in ("SAC", "TD3", "DDPG", "TQC", "TRPO")),
        *((name, "Pendulum-v1", {"use_sde": True}) for name in ("PPO", "SAC")),
        *((name, "Acrobot-v1", {}) for name in ("QRDQN", "TRPO", "DQN")),
    ],
)
def test_greedy_actions_are_those_of_predict(sb3, name, env_id, options, tmp_path):
    from coptd_gym.policies.kinds.sb3 import SB3Policy
    from coptd_gym.policies.kinds.sb3_files import load_model

    model = built(name, env_id, **options)
    model.save(tmp_path / "model.zip")
    for form in (model, model.policy, load_model(tmp_path / "model.zip")):
        log = cg.collect(env_id, SB3Policy(form, greedy=True), 40, seed=1)
        assert_allclose(log.action, model.predict(log.obs, deterministic=True)[0], atol=1e-4)


def test_a_squashed_density_is_the_actors_own(sb3):
    import torch

    model = built("SAC", "Pendulum-v1")
    log = cg.collect("Pendulum-v1", model, 200, seed=0)
    mean, log_std, _ = model.actor.get_action_dist_params(torch.tensor(log.obs))
    unit = model.actor.action_dist.proba_distribution(mean, log_std).log_prob(
        torch.tensor(log.action) / 2
    )
    assert_allclose(log.behavior_prob, unit.exp().detach() / 2, rtol=0.02)


def test_lasting_noise_is_refused(sb3):
    with pytest.raises(ValueError, match="greedy=True"):
        cg.collect("Pendulum-v1", built("PPO", "Pendulum-v1", use_sde=True), 5)


def test_a_maskable_model_as_behavior_and_target(sb3):
    from sb3_contrib.common.wrappers import ActionMasker

    env = ActionMasker(chain(4, max_episode_steps=10), lambda env: [env.unwrapped.s != 2, True])
    model = built("MaskablePPO", env)
    log = cg.collect(env, model, 500, seed=0)
    assert (log.action[log.obs == 2] == 1).all() and not log.action[log.obs == 1].all()
    truth = exact.episode_return(env.env, [[0.5, 0.5]] * 2 + [[0, 1], [0.5, 0.5]])
    found = cg.evaluate(env, model, cg.Uniform(), steps=8000, seed=0).episode_return
    assert found.value == pytest.approx(truth, rel=0.04)


def test_vec_normalize_live_saved_and_missing(sb3, coptd):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from coptd_gym.policies.kinds.sb3 import SB3Policy

    envs = VecNormalize(make_vec_env("Pendulum-v1", seed=0))
    model = built("PPO", envs, n_steps=128).learn(512)
    model.save("model.zip")
    with pytest.raises(ValueError, match="statistics are missing"):
        SB3Policy(sb3.PPO.load("model.zip"))
    envs.save("vecnormalize.pkl")
    saved = SB3Policy(sb3.PPO.load("model.zip"), True, vec_normalize="vecnormalize.pkl")
    for policy in (SB3Policy(model, True), saved):
        log = cg.collect("Pendulum-v1", policy, 300, seed=0)
        assert_allclose(
            log.action, model.predict(envs.normalize_obs(log.obs), deterministic=True)[0], atol=1e-5
        )
    assert not np.allclose(log.action, model.predict(log.obs, deterministic=True)[0], atol=1e-3)
    found = coptd(
        "evaluate Pendulum-v1 --behavior model.zip --target model.zip --steps 900 "
        "--method fast --seed 0 --json"
    )
    assert (
        found
        == cg.evaluate("Pendulum-v1", model, model, steps=900, method="fast", seed=0).to_dict()
    )


def test_the_callback_under_vec_normalize_with_long_names_and_a_second_learn(sb3):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from coptd_gym.integrations.sb3 import OffPolicyEvaluationCallback

    def make():
        inner, box = chain(6, max_episode_steps=1000), gym.spaces.Box(0, 5, (1,))
        boxed = gym.wrappers.TransformObservation(inner, lambda s: np.float32([s]), box)
        return gym.wrappers.TimeLimit(boxed, 12)

    names = [f"a-rather-long-name-for-a-candidate-policy-{end}" for end in "ab"]
    callback = OffPolicyEvaluationCallback(dict(zip(names, ([0.3, 0.7], [0.6, 0.4]), strict=True)))
    model = built("PPO", VecNormalize(make_vec_env(make)), n_steps=128, n_epochs=1, verbose=1)
    model.learn(1280, callback=callback).learn(1280, callback=callback, reset_num_timesteps=False)
    report, truth = (
        callback.reports[names[0]],
        exact.episode_return(chain(6, max_episode_steps=12), [0.3, 0.7]),
    )
    assert (report.steps, report.episodes) == (2560, 2560 // 12)
    assert report.episode_return.value == pytest.approx(truth, rel=0.08)


def test_functions_may_return_tensors_and_distributions(sb3):
    import torch
    from torch.distributions import Categorical, Normal

    layer = torch.nn.Linear(4, 2)
    for policy in (
        lambda obs: layer(torch.as_tensor(obs)).softmax(-1),
        lambda obs: Categorical(logits=layer(torch.as_tensor(obs))),
    ):
        log = cg.collect("CartPole-v1", policy, 50, seed=0)
        expected = Categorical(logits=layer(torch.tensor(log.obs))).log_prob(
            torch.tensor(log.action)
        )
        assert_allclose(np.log(log.behavior_prob), expected.detach(), atol=1e-5)
    log = cg.collect(
        "Pendulum-v1", lambda obs: Normal(torch.as_tensor(obs)[..., :1], 0.1), 50, seed=0
    )
    z = (log.action[:, 0] - log.obs[:, 0]) / 0.1
    assert_allclose(log.behavior_prob, np.exp(-(z**2) / 2) / (0.1 * np.sqrt(2 * np.pi)), rtol=1e-3)


def learned_with(sb3, env, targets=None, **options):
    from coptd_gym.integrations.sb3 import OffPolicyEvaluationCallback

    callback = OffPolicyEvaluationCallback(targets, **options)
    model = sb3.PPO("MlpPolicy", env, n_steps=1500, batch_size=500, n_epochs=2, seed=0)
    model.learn(3000, callback=callback)
    return model, callback.reports


def test_with_no_arguments_the_callback_judges_the_greedy_policy(sb3):
    task = chain(5, max_episode_steps=10)
    model, reports = learned_with(sb3, task)
    greedy = np.eye(2)[model.predict(np.arange(5), deterministic=True)[0]]
    assert covers(reports["greedy"].episode_return, exact.episode_return(task, greedy), 0.6)


def test_the_callback_shows_a_target_the_environments_own_images(sb3):
    _, reports = learned_with(sb3, Lamp("image"), {"sharp": naming("image", 0.9)}, gamma=0.5)
    assert reports["sharp"].episode_return.value == pytest.approx(4.5, rel=0.1)


def test_the_callback_warns_of_rewards_that_are_normalised_as_it_runs(sb3):
    env = gym.wrappers.NormalizeReward(chain(5, max_episode_steps=10))
    assert "NormalizeReward" in " ".join(learned_with(sb3, env)[1]["greedy"].warnings)


def test_statistics_that_belong_to_another_model_are_left_alone(sb3, tmp_path):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from coptd_gym.experiments import Problem

    model = sb3.PPO("MlpPolicy", "Acrobot-v1", n_steps=64, n_epochs=1, seed=0).learn(64)
    model.save(tmp_path / "plain.zip")
    other = VecNormalize(make_vec_env("Acrobot-v1", seed=1))
    other.obs_rms.mean += 5
    other.save(tmp_path / "vecnormalize.pkl")
    policy = Problem("Acrobot-v1", f"{tmp_path / 'plain.zip'}:greedy").policy("behavior")
    log = cg.collect("Acrobot-v1", policy, 50, 0)
    assert_allclose(log.action, model.predict(log.obs, deterministic=True)[0])


def test_a_recurrent_model_acts_as_it_does_in_its_own_library(sb3):
    model, memory = built("RecurrentPPO", "CartPole-v1"), None
    for step in cg.collect("CartPole-v1", cg.SB3Policy(model, greedy=True), 60, 0):
        action, memory = model.predict(step.obs, memory, np.array([step.first]), deterministic=True)
        assert action == step.action
