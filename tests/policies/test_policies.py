import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Recorder, chain, run
from numpy.testing import assert_allclose
from scipy import stats

import coptd_gym as cg


class Bandit(gym.Env):
    def __init__(self, action_space):
        self.action_space, self.observation_space = action_space, spaces.Discrete(1)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return 0, float(np.sum(action)), False, False, {}


class Laplace:
    def sample(self, obs, rng):
        return rng.laplace(size=1)

    def log_prob(self, obs, action):
        return stats.laplace.logpdf(action)


def wrapped(env, behavior, target):
    env = cg.OffPolicyEvaluationWrapper(env, behavior, target, {"log": Recorder()})
    env.reset(seed=0)
    return env


def weighted_reward(env, steps):
    return np.mean([step.rho * step.reward for step in run(env, steps).estimators["log"].seen])


@pytest.mark.parametrize(
    ("probs", "message"),
    [
        ([-0.1, 1.1], "negative"),
        ([np.nan, 1], "NaN"),
        ([0.2, 0.3, 0.5], "wrong length"),
        ([0.5, 0.6], "sum to 1.1"),
        ([2.0, -1.3], "logits"),
    ],
)
def test_bad_probabilities_are_refused_before_the_step(probs, message):
    with pytest.raises(ValueError, match=message):
        wrapped(chain(), probs, [0.5, 0.5])
    env = wrapped(chain(), [0.5, 0.5], lambda obs: probs)
    state = env.unwrapped.s
    with pytest.raises(ValueError, match=message):
        env.step()
    assert env.unwrapped.s == state and not env.estimators["log"].seen


def test_float32_rounding_is_fine():
    thirds = np.full(3, 1 / 3, np.float32)
    assert (
        wrapped(Bandit(spaces.Discrete(3)), thirds, lambda obs: thirds).step()[-1]["ope"]["rho"]
        == 1
    )


def test_support():
    with pytest.raises(cg.SupportError, match="action 1"):
        wrapped(chain(), [1, 0], [0.5, 0.5])
    with pytest.raises(cg.SupportError, match="action 1"):
        wrapped(chain(), lambda obs: [1, 0], [0.5, 0.5]).step()
    with pytest.raises(ValueError, match="probability 0"):
        wrapped(chain(), [1, 0], [1, 0]).step(1)
    with pytest.raises(ValueError, match="100 states"):
        wrapped(chain(), np.full((99, 2), 0.5), [0.5, 0.5])


def test_q_and_epsilon_are_read_live():
    q = np.zeros((4, 2), np.float32)
    behavior = cg.EpsilonGreedy(q, 0.2)
    env = wrapped(chain(4), behavior, [0.5, 0.5])
    seen = [env.step(1)[-1]["ope"]["behavior_prob"]]
    q[:, 1] = 1
    seen.append(env.step(1)[-1]["ope"]["behavior_prob"])
    behavior.q, behavior.epsilon = -q, 0.5
    assert_allclose([*seen, env.step(1)[-1]["ope"]["behavior_prob"]], [0.5, 0.9, 0.25])


def test_boltzmann_does_not_overflow():
    assert_allclose(
        cg.Boltzmann(lambda obs: [1e4, 1e4 + 2], 2).probs(0), [1 / (1 + np.e), np.e / (1 + np.e)]
    )


def test_spaces_that_do_not_start_at_zero():
    env = Bandit(spaces.Discrete(3, start=-1))
    assert weighted_reward(wrapped(env, cg.Uniform(), [0.1, 0.2, 0.7]), 5000) == pytest.approx(
        0.6, abs=0.06
    )
    shifted = gym.wrappers.TransformObservation(
        chain(2), lambda s: s + 5, spaces.Discrete(2, start=5)
    )
    table = np.array([[0.2, 0.8], [0.6, 0.4]])
    log = cg.collect(shifted, [0.5, 0.5], 50, 0).for_target(table)
    assert_allclose(log.rho, 2 * table[log.obs - 5, log.action])


@pytest.mark.parametrize(
    "target", [[[0.2, 0.8], [0.1, 0.3, 0.6]], np.outer([0.2, 0.8], [0.1, 0.3, 0.6]).ravel()]
)
def test_multi_discrete(target):
    env = wrapped(Bandit(spaces.MultiDiscrete([2, 3])), cg.Uniform(), target)
    assert env.step(np.array([1, 2]))[-1]["ope"]["rho"] == pytest.approx(0.48 * 6)
    assert weighted_reward(env, 3000) == pytest.approx(2.3, abs=0.2)


@pytest.mark.parametrize("from_info", [True, False])
def test_taxi_masks(from_info):
    taxi = gym.make("Taxi-v4")
    mask, q = None if from_info else taxi.unwrapped.action_mask, np.tile(np.arange(6.0), (500, 1))
    env = wrapped(taxi, cg.Masked(cg.Uniform(), mask), cg.Masked(cg.EpsilonGreedy(q, 0.0), mask))
    for step in run(env, 200).estimators["log"].seen:
        allowed = np.flatnonzero(taxi.unwrapped.action_mask(step.obs))
        assert step.action in allowed
        assert step.rho == pytest.approx(len(allowed) * (step.action == allowed[-1]))


def test_clipped_actions_get_the_tails_probability():
    env = wrapped(Bandit(spaces.Box(-1, 1, (1,))), cg.Gaussian(0, 1), cg.Gaussian(0.5, 0.8))
    expected = stats.norm.sf(1, 0.5, 0.8) / stats.norm.sf(1)
    assert env.step(np.float32([1]))[-1]["ope"]["rho"] == pytest.approx(expected)
    assert env.step([1.5])[-1]["ope"]["rho"] == pytest.approx(
        stats.norm.pdf(1.5, 0.5, 0.8) / stats.norm.pdf(1.5)
    )


@pytest.mark.parametrize("behavior", [cg.Gaussian(0, 1), Laplace()])
def test_weighted_clipped_actions_average_as_the_targets_do(behavior):
    env = wrapped(Bandit(spaces.Box(-1, 1, (1,))), behavior, cg.Gaussian(0.5, 0.8))
    truth = np.random.default_rng(0).normal(0.5, 0.8, 10**6).clip(-1, 1).mean()
    assert weighted_reward(env, 4000) == pytest.approx(truth, abs=0.05)


def test_ratios_are_formed_in_log_space():
    space = spaces.Box(-np.inf, np.inf, (2000,))
    assert (
        wrapped(Bandit(space), cg.Gaussian(0, 9), cg.Gaussian(0, 9)).step()[-1]["ope"]["rho"] == 1
    )
    sharp = wrapped(Bandit(spaces.Box(-1, 1, (1,))), None, cg.Gaussian(0, 0.01))
    assert sharp.step([0.0], behavior_prob=20.0)[-1]["ope"]["rho"] == pytest.approx(
        stats.norm.pdf(0, 0, 0.01) / 20
    )


def test_continuous_refusals():
    env = Bandit(spaces.Box(-1, 1, (1,)))
    for make in (lambda: wrapped(env, cg.Uniform(), lambda obs: [0.3]), lambda: cg.Gaussian(0, 0)):
        with pytest.raises(ValueError, match="deterministic"):
            make()
    with pytest.raises(cg.SupportError, match="clipped"):
        wrapped(env, cg.Uniform(), cg.Gaussian(0, 1)).step()
    with pytest.raises(ValueError, match="before clipping"):
        wrapped(env, Laplace(), cg.Gaussian(0, 1)).step([1.0])


def test_a_function_written_for_one_observation_is_not_given_batches():
    def lean(obs):
        p = 0.5 + 0.4 * np.tanh(obs[2])
        return np.array([1 - p, p])

    log = cg.collect("CartPole-v1", [0.5, 0.5], 50, 0)
    for part in (log, log[:4], log[:2]):
        assert_allclose(
            part.for_target(lean).rho, [2 * lean(step.obs)[step.action] for step in part], 1e-6
        )


def test_a_function_written_for_batches_alone():
    log = cg.collect("CartPole-v1", [0.5, 0.5], 50, 0)
    rho = log.for_target(lambda obs: np.where(obs[:, 2:3] > 0, [0.2, 0.8], [0.8, 0.2])).rho
    assert_allclose(rho, np.where((log.obs[:, 2] > 0) == log.action, 1.6, 0.4))
