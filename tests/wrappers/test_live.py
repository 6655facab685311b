"""Kept steps, and reports on them."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Recorder, chain, covers, run

import coptd_gym as cg

TARGET = [0.3, 0.7]


def test_only_the_latest_steps_are_kept():
    seen = Recorder()
    env = cg.OffPolicyEvaluationWrapper(
        gym.make("CartPole-v1"), [0.5, 0.5], TARGET, {"seen": seen}, keep=50
    )
    np.testing.assert_equal(list(run(env, 300).log()), seen.seen[-50:])
    with pytest.raises(ValueError, match="keep="):
        run(cg.OffPolicyEvaluationWrapper(chain(), [0.5, 0.5], TARGET, keep=0), 5).report()


def test_reports_on_its_own_target_and_on_another():
    task = chain(5, max_episode_steps=10)
    env = run(cg.OffPolicyEvaluationWrapper(task, [0.5, 0.5], TARGET, keep=8000), 9005)
    assert covers(env.report().episode_return, cg.exact.episode_return(task, TARGET), 0.3)
    other = env.report([0.8, 0.2], gamma=0.5)
    assert other.steps == 8000 and covers(
        other.discounted_return, cg.exact.discounted_return(task, [0.8, 0.2], 0.5), 0.1
    )


def test_a_vector_report_under_dict_info_to_list():
    inner = gym.make_vec("coptd_gym/Chain-v0", 4, "sync", n_states=5, max_episode_steps=10)
    envs = cg.VectorOffPolicyEvaluationWrapper(inner, [0.5, 0.5], TARGET, keep=6000)
    listed = gym.wrappers.vector.DictInfoToList(envs)
    listed.reset(seed=0)
    infos = [listed.step(None)[-1] for _ in range(2000)]
    assert infos[0][3]["ope"]["behavior_prob"] == 0.5 and "ope" not in infos[10][3]
    assert covers(
        envs.report().episode_return, cg.exact.episode_return(inner.envs[0], TARGET), 0.35
    )


def test_no_policy_is_asked_about_a_terminal_observation():
    lake = gym.wrappers.Autoreset(gym.make("FrozenLake-v1"))
    asked = set()
    env = cg.OffPolicyEvaluationWrapper(
        lake, lambda s: asked.add(s) or [0.25] * 4, cg.Uniform(), keep=500
    )
    env.reset(seed=0)
    ends = {step[0] for step in (env.step() for _ in range(500)) if step[2]}
    assert ends and not ends & asked and not ends & set(env.log().obs)
