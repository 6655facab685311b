import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from helpers import MU, PI, Recorder, chain, run
from numpy.testing import assert_allclose, assert_array_equal

import coptd_gym as cg


def recorded(env, behavior=MU, target=PI, wrapper=cg.OffPolicyEvaluationWrapper, **agents):
    recorder = Recorder()
    return wrapper(env, behavior, target, {"log": recorder, **agents}), recorder.seen


class Reusing(gym.ObservationWrapper):
    array = np.zeros(4, np.float32)

    def observation(self, obs):
        self.array[:] = obs
        return self.array


def test_three_ways_to_step():
    env, seen = recorded(chain())
    env.reset(seed=0)
    infos = [
        env.step()[-1],
        env.step(env.sample_action())[-1],
        env.step(1)[-1],
        env.step(1, behavior_prob=0.25)[-1],
    ]
    assert [info["ope"]["rho"] for info in infos] == [step.rho for step in seen]
    assert_allclose(
        [step.rho for step in seen], [PI[s.action] / MU[s.action] for s in seen[:3]] + [2.04]
    )
    alone, _ = recorded(chain(), None)
    alone.reset()
    with pytest.raises(ValueError, match="behavior_prob"):
        alone.step(0)
    with pytest.raises(ValueError, match="log-probability"):
        alone.step(0, behavior_prob=-0.7)
    with pytest.raises(ValueError, match="not in Discrete"):
        alone.step(2, behavior_prob=0.5)


def test_episode_boundaries_and_a_reused_array():
    agent, replayed = (cg.ETD(cg.TileCoding([-1] * 4, [1] * 4, 3, 2), lam=0.5) for _ in range(2))
    env, seen = recorded(Reusing(gym.make("CartPole-v1", max_episode_steps=18)), etd=agent)
    run(run(env, 205), 100, seed=1)
    log = cg.Transitions.from_steps(seen)
    assert log.terminated.any() and log.truncated.any() and log.first[205]
    assert_array_equal(log.first[1:205], (log.terminated | log.truncated)[:204])
    assert not np.array_equal(log.obs, log.next_obs)
    replayed.update_many(log)
    assert_array_equal(agent.theta, replayed.theta)


def test_stepping_past_an_end():
    env, _ = recorded(chain(max_episode_steps=1))
    env.reset()
    env.step()
    with pytest.raises(gym.error.ResetNeeded):
        env.step()
    env, seen = recorded(gym.wrappers.Autoreset(chain(max_episode_steps=2)))
    env.reset()
    for _ in range(6):
        env.step()
    assert [step.truncated for step in seen] == [False, True] * 2


def test_the_seed_fixes_actions_on_a_stream_of_their_own():
    def actions(seed):
        return [
            step.action
            for step in run(recorded(chain(), [0.5, 0.5])[0], 256, seed).estimators["log"].seen
        ]

    assert actions(3) == actions(3) != actions(4)
    environments = np.random.default_rng(3).random(256) >= 0.5
    assert max(np.mean(environments == each) for each in (actions(3), actions(3)[::-1])) < 0.65


def test_other_wrappers_stack_and_the_users_agent_learns(tmp_path):
    agent = cg.TD(cg.Constant())
    inner = gym.wrappers.RecordEpisodeStatistics(
        gym.make("CartPole-v1", render_mode="rgb_array", max_episode_steps=5)
    )
    env, seen = recorded(gym.wrappers.DtypeObservation(inner, np.float64), td=agent)
    with gym.wrappers.RecordVideo(
        gym.wrappers.FlattenObservation(env), str(tmp_path / "v"), lambda episode: episode == 0
    ) as outer:
        assert outer.spec is not None
        run(outer, 10)
    assert agent.steps == 10 == sum(inner.length_queue) and seen[0].obs.dtype == np.float64
    assert len(list(tmp_path.glob("v/*.mp4"))) == 1


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_check_env():
    check_env(recorded(chain(), td=cg.TD(cg.Constant()))[0], skip_render_check=True)


def test_a_step_that_one_agent_refuses_reaches_none():
    wide = cg.TD(cg.OneHot(100))
    env, seen = recorded(chain(), [0, 1], [0, 1], wide=wide, narrow=cg.TD(cg.OneHot(99)))
    with pytest.raises(ValueError, match="outside"):
        run(env, 100)
    assert wide.steps == env.estimators["narrow"].steps == len(seen) > 0


def test_blackjack():
    blackjack = gym.make("Blackjack-v1")
    agent = cg.LSCOP(cg.default_features(blackjack.observation_space), gamma=1)
    own = cg.TD(cg.FunctionFeatures(lambda obs: [isinstance(obs, tuple)], 1), alpha=0.002)
    run(recorded(blackjack, cg.Uniform(), lambda obs: [1, 0], ls=agent, own=own)[0], 5000)
    assert agent.value((20, 10, 0)) > 0 > agent.value((13, 10, 0)) and own.value((20, 10, 0)) < 0


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_continue_alike_and_apart(duplicate):
    env = run(
        recorded(
            chain(10), cg.EpsilonGreedy(np.eye(10, 2), 0.5), cop=cg.COPTD(cg.OneHot(10), lam=0.5)
        )[0],
        100,
    )
    twin = duplicate(env)
    for each in (env, twin):
        for _ in range(400):
            each.step()
    assert twin.estimators["cop"].steps == 500
    assert_array_equal(env.estimators["cop"].theta, twin.estimators["cop"].theta)


def vector_env(mode, kind="sync", **options):
    vector_kwargs = {"autoreset_mode": mode, **options}
    return gym.make_vec("CartPole-v1", 3, kind, vector_kwargs, max_episode_steps=15)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("kind", ["sync", "async"])
def test_vector_streams_equal_single_environments(mode, kind):
    options = {"context": "spawn"} if kind == "async" else {}
    envs, seen = recorded(
        vector_env(mode, kind, copy=False, **options), wrapper=cg.VectorOffPolicyEvaluationWrapper
    )
    envs.reset(seed=5)
    for _ in range(80):
        _, _, terminated, truncated, _ = envs.step()
        if mode == AutoresetMode.DISABLED and (terminated | truncated).any():
            envs.reset(options={"reset_mask": terminated | truncated})
    envs.close()
    for stream in range(3):
        own = [step._replace(stream=0) for step in seen if step.stream == stream]
        single, expected = recorded(gym.make("CartPole-v1", max_episode_steps=15))
        single.reset(seed=5 + stream)
        for step in own:
            if any(single.step(step.action)[2:4]):
                single.reset()
        assert len(own) > 70
        np.testing.assert_equal(own, expected)


def test_native_vector_environment_with_a_batch_policy():
    calls = []

    def target(obs):
        calls.append(1)
        right = 0.5 + 0.3 * np.tanh(obs[..., 3])
        return np.stack([1 - right, right], axis=-1)

    native = gym.make_vec("CartPole-v1", 8, "vector_entry_point")
    envs, seen = recorded(
        native, target=target, wrapper=cg.VectorOffPolicyEvaluationWrapper, td=cg.TD(cg.Constant())
    )
    envs.reset(seed=0)
    envs.step()
    calls.clear()
    real = sum(envs.step()[-1]["_ope"].sum() for _ in range(100))
    assert len(calls) == 100 and real + 8 == len(seen) == envs.estimators["td"].steps < 808
    assert all(step.reward == 1 for step in seen)
    cg.COPTD(cg.Constant()).update_many(cg.Transitions.from_steps(seen))  # each stream is in order


def test_a_partial_reset_starts_only_its_streams():
    taxis = gym.make_vec("Taxi-v4", 2, "sync")
    policy = cg.Masked(cg.Uniform())
    envs, seen = recorded(taxis, policy, policy, cg.VectorOffPolicyEvaluationWrapper)
    envs.reset(seed=0)
    envs.step()
    envs.reset(options={"reset_mask": np.array([False, True])})
    envs.step()
    assert [step.first for step in seen] == [True, True, False, True]
    assert all(taxis.envs[0].unwrapped.action_mask(step.obs)[step.action] for step in seen)


@pytest.mark.parametrize("env_id", ["Blackjack-v1", "Pendulum-v1"])
def test_vector_with_tuple_observations_or_continuous_actions(env_id):
    policy = cg.Uniform() if env_id == "Blackjack-v1" else cg.Gaussian(0, 2)
    envs, seen = recorded(
        gym.make_vec(env_id, 2, "sync"), policy, policy, cg.VectorOffPolicyEvaluationWrapper
    )
    envs.reset(seed=0)
    for _ in range(30):
        envs.step(envs.sample_action())
    assert all(envs.single_observation_space.contains(step.obs) and step.rho == 1 for step in seen)
    assert len(seen) > 20


@pytest.mark.parametrize("features", [cg.OneHot(16), cg.FunctionFeatures(lambda s: [1, s / 16], 2)])
def test_vector_steps_are_learned_in_the_order_that_they_are_delivered(features):
    live, replayed = (
        cg.COPTD(features, alpha=cg.Decay(0.5, 5), lam=0.5, theta0=1) for _ in range(2)
    )
    lakes, wrapper = gym.make_vec("FrozenLake-v1", 3, "sync"), cg.VectorOffPolicyEvaluationWrapper
    envs, seen = recorded(lakes, cg.Uniform(), [0.1, 0.4, 0.4, 0.1], wrapper, cop=live)
    envs.reset(seed=0)
    for _ in range(40):
        envs.step()
    replayed.update_many(cg.Transitions.from_steps(seen))
    assert_allclose(live.theta, replayed.theta, rtol=1e-12)


@pytest.mark.parametrize("env_id", ["CartPole-v1", "FrozenLake-v1"])
def test_built_in_agents_alone_learn_and_refuse_as_they_do_beside_others(env_id):
    rewards, thetas = [], []
    for beside in ({}, {"log": Recorder()}):
        base = gym.wrappers.TransformReward(
            gym.make(env_id), lambda r: rewards.pop() if rewards else r + 1
        )
        agent = cg.ETD(cg.Constant() if env_id == "CartPole-v1" else cg.OneHot(16), lam=0.5)
        env = run(
            cg.OffPolicyEvaluationWrapper(
                base, cg.Uniform(), cg.Uniform(), {"etd": agent, **beside}
            ),
            3000,
        )
        rewards.append(np.nan)
        with pytest.raises(ValueError, match="reward"):
            env.step()
        env.estimators["late"] = cg.TD(cg.Constant())
        run(env, 10)
        assert (agent.steps, env.estimators["late"].steps) == (3010, 10)
        thetas.append(agent.theta)
    assert_array_equal(*thetas)


def test_a_pickled_vector_wrapper_continues_alike():
    native = gym.make_vec("CartPole-v1", 2, "vector_entry_point")
    envs = cg.VectorOffPolicyEvaluationWrapper(
        native, MU, PI, {"td": cg.TD(cg.Constant(), lam=0.5)}
    )
    envs.reset(seed=0)
    envs.step()
    twin = pickle.loads(pickle.dumps(envs))
    for each in [envs, twin] * 40:
        each.step()
    assert envs.estimators["td"].theta == twin.estimators["td"].theta > 0
