"""Loops and vector environments that do not follow the usual conventions."""

import contextlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import chain, covers

import coptd_gym as cg

EVEN, RIGHT = [0.5, 0.5], [0.2, 0.8]


def task():
    return chain(4, max_episode_steps=8)


def same_step():
    return SyncVectorEnv([task] * 3, autoreset_mode=AutoresetMode.SAME_STEP)


class Terse(gym.vector.VectorWrapper):
    """It gives no final observation, as simulators on a GPU do not."""

    def step(self, actions):
        return *self.env.step(actions)[:4], {}


class Renumbered(gym.vector.VectorWrapper):
    def reset(self, **options):
        obs, info = self.env.reset(**options)
        return (obs + 1) % 4, info

    def step(self, actions):
        obs, *rest = self.env.step(actions)
        return (obs + 1) % 4, *rest


@pytest.mark.filterwarnings("ignore:.*final_obs")
@pytest.mark.parametrize("wrapper", [Terse, Renumbered])
def test_a_missing_or_stale_final_observation_is_mended_or_named(wrapper):
    try:
        report = cg.evaluate(wrapper(same_step()), RIGHT, EVEN, steps=6000, seed=0)
    except ValueError as error:
        assert "final_obs" in str(error)
    else:
        is_right = covers(report.episode_return, cg.exact.episode_return(task(), RIGHT), 0.3)
        assert is_right or "final_obs" in " ".join(report.warnings)


def test_resets_in_the_same_step_that_are_not_declared_are_refused():
    inner, envs = same_step(), gym.vector.VectorEnv()
    envs.metadata, envs.reset, envs.step = {}, inner.reset, inner.step
    for name in (
        "num_envs",
        "observation_space",
        "action_space",
        "single_observation_space",
        "single_action_space",
    ):
        setattr(envs, name, getattr(inner, name))
    with pytest.raises(ValueError, match="autoreset_mode"):
        cg.collect(envs, EVEN, 100, 0)


def test_wrappers_that_share_an_agent_keep_their_episodes_apart():
    together, apart = (cg.ETD(cg.OneHot(4), lam=0.5, alpha=0.01) for _ in range(2))
    one = cg.VectorOffPolicyEvaluationWrapper(
        SyncVectorEnv([task] * 3), EVEN, RIGHT, {"a": together}
    )
    many = SyncVectorEnv(
        [lambda: cg.OffPolicyEvaluationWrapper(task(), EVEN, RIGHT, {"a": apart})] * 3
    )
    for envs in (one, many):
        envs.reset(seed=1)
        for actions in np.random.default_rng(1).integers(2, size=(200, 3)):
            envs.step(actions)
    assert apart.theta == pytest.approx(together.theta)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_rewards_that_are_normalised_in_other_processes_are_warned_of():
    envs = gym.make_vec("Acrobot-v1", 2, "async", wrappers=[gym.wrappers.NormalizeReward])
    with contextlib.closing(envs):
        assert "NormalizeReward" in cg.collect(envs, cg.Uniform(), 20, 0).warnings[0]
