import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import MU, PI, chain, fed
from numpy.testing import assert_allclose, assert_array_equal

import coptd_gym as cg
from coptd_gym import exact


def walk(states):
    return [cg.Transition(s, 0, 1.0, t, False, False, 1.0) for s, t in itertools.pairwise(states)]


@pytest.mark.parametrize("x_of", [cg.OneHot(16), cg.Binary(16)])
@pytest.mark.parametrize("phi_of", [cg.OneHot(16), cg.Binary(16)])
def test_equals_a_dense_solve(x_of, phi_of):
    env = gym.make("coptd_gym/RandomMDP-v0", n_states=16)
    log = cg.collect(env, [0.7, 0.3], 30_000, 0).for_target([0.3, 0.7])
    x, phi, after = (
        np.array([f(s) for s in range(16)])[obs]
        for f, obs in ((x_of, log.obs), (phi_of, log.obs), (phi_of, log.next_obs))
    )
    flow = (x[1:] - x[:-1]).T @ (log.rho[:-1, None] * x[:-1])
    w = np.linalg.lstsq(np.vstack([flow, x.mean(axis=0)]), np.eye(len(flow) + 1)[-1])[0]
    weighted = phi.T * (x @ w) * log.rho
    agent = cg.LSCOP(phi_of, gamma=0.9, ratio_features=x_of)
    agent.update_many(log)
    tolerance = 1e-8 if isinstance(x_of, cg.OneHot) and isinstance(phi_of, cg.OneHot) else 1e-6
    assert_allclose(agent.ratio(log.obs), x @ w, rtol=tolerance)
    assert_allclose(
        agent.theta,
        np.linalg.solve(weighted @ (phi - 0.9 * after), weighted @ log.reward),
        tolerance,
        1e-6,
    )


def test_a_dead_end_does_not_swallow_the_mass():
    agent = fed(cg.LSCOP(cg.OneHot(5)), walk([0, 1] * 200 + [2, 2, 2, 2]))
    assert_allclose(agent.ratio([0, 1, 4]), 1, atol=0.02)
    assert_allclose(agent.value([0, 1, 2, 4]), 100, rtol=1e-6)


def test_a_state_that_really_absorbs_the_target_gets_the_mass():
    log = cg.collect(chain(5), [0.5, 0.5], 5000, 0).for_target([0, 1])
    agent = fed(cg.LSCOP(cg.OneHot(5), gamma=0.9), log)
    assert_allclose(agent.ratio(np.arange(5)), [0, 0, 0, 0, 1 / np.mean(log.obs == 4)], atol=1e-9)
    assert_allclose(agent.value(np.arange(5)), exact.state_values(chain(5), [0, 1], 0.9), rtol=1e-6)


def test_rank_deficient_features():
    log = cg.collect(chain(6), [0.6, 0.4], 50_000, 0).for_target([0.4, 0.6])
    plain, doubled = (
        cg.LSCOP(cg.FeatureTable(np.tile(np.eye(6), copies)), gamma=0.9) for copies in (1, 2)
    )
    for agent in (plain, doubled):
        agent.update_many(log)
    assert_allclose(doubled.value(np.arange(6)), plain.value(np.arange(6)), rtol=1e-4)
    assert_allclose(doubled.ratio(np.arange(6)), plain.ratio(np.arange(6)), rtol=1e-4)


def test_poor_ratio_features_give_no_wild_values():
    agent = cg.LSCOP(cg.Linear(chain().observation_space))
    agent.update_many(cg.collect(chain(), MU, 10**6, 0).for_target(PI))
    ours, untrained = (
        exact.value_error(chain(), PI, agent.features, each) for each in (agent.theta, 0)
    )
    assert ours < untrained / 4


def test_a_hundred_thousand_states_that_mix_fast():
    n, rng = 10**5, np.random.default_rng(0)
    states = rng.integers(n, size=500_001)
    never, ones = np.zeros(500_000, bool), np.ones(500_000)
    agent = cg.LSCOP(cg.OneHot(n), gamma=0.9)
    agent.update_many(cg.Transitions(states[:-1], never, ones, states[1:], never, never, ones))
    assert_allclose(agent.value(states[:1000]), 10, rtol=1e-5)
    assert np.abs(agent.ratio(states[100:1000]) - 1).mean() < 0.01


def test_memory_does_not_grow_with_steps():
    agent, sizes = cg.LSCOP(cg.OneHot(10)), []
    for seed in range(2):  # Both are more than the latest steps that `estimate` needs.
        agent.update_many(
            cg.collect(chain(10), MU, (200_000, 1_000_000)[seed], seed).for_target(PI)
        )
        sizes.append(len(pickle.dumps(agent)))
    assert sizes[1] < 1.01 * sizes[0]


def test_two_tile_codings_match_monte_carlo_however_the_data_is_cut():
    log = cg.collect("CartPole-v1", [0.5, 0.5], 20_000, 0).for_target([0.4, 0.6])
    whole, pieced = (cg.LSCOP(cg.TileCoding.fit(log.obs, 3, 4)) for _ in range(2))
    whole.update_many(log)
    for part in (log[:5000], log[5000:8192], log[8192:]):
        pieced.update_many(part)
        assert np.isfinite(pieced.theta).all()
    assert_array_equal(whole.theta, pieced.theta)
    lengths = np.diff(np.flatnonzero(cg.collect("CartPole-v1", [0.4, 0.6], 20_000, 1).first))
    assert whole.value(log.obs[log.first]).mean() == pytest.approx(
        np.mean(1 - 0.99**lengths) * 100, rel=0.1
    )


def climbing(steps):
    """The behavior stays low on a line, and the target climbs to where the data are thin."""
    rng = np.random.default_rng(0)
    action, cut, x = rng.random(steps) < 0.3, rng.random(steps) < 0.05, [0.0]
    for up in action:
        x.append(0.8 * x[-1] + 0.2 * up)
    obs, ends = np.array(x)[:, None], rng.random(steps) < 0.02
    rho = np.where(action, 0.6 / 0.3, 0.4 / 0.7)
    return cg.Transitions(obs[:-1], action, x[:-1], obs[1:], ends, cut, rho)


def traces_of(log, phi):
    e, rows = np.zeros(phi.shape[1]), []
    for step, x in zip(log, phi, strict=True):
        rows.append(e := np.where(e > 0.02, e, 0) + x)
        e = e * 0.99 * min(1, 0.9 * step.rho) * (not (step.terminated or step.truncated))
    return np.array(rows)


@pytest.mark.parametrize("has_traces", [False, True])
def test_tiles_against_a_dense_solve_with_their_imagined_visits(has_traces):
    log, tiles = climbing(3000), cg.TileCoding([0], [1], 2, 16)
    agent = cg.LSCOP(tiles, ratio_features=None if has_traces else cg.Constant())
    agent.update_many(log)
    phi, after = (np.array([tiles(x) for x in each]) for each in (log.obs, log.next_obs))
    change, visits = phi - 0.99 * after * ~log.terminated[:, None], phi.sum(axis=0)
    e = (traces_of(log, phi) if has_traces else phi).T * log.rho
    prior = 2 + np.maximum(-log.rho @ change - 0.1 * visits, 0)
    assert prior.max() > 10
    a = e @ change + prior[:, None] * (np.eye(len(visits)) - visits / visits.sum())
    assert_allclose(agent.theta, np.linalg.solve(a, e @ log.reward), rtol=1e-6)


def test_each_stream_has_its_own_trace():
    log, tiles = climbing(2000), cg.TileCoding([0], [1], 2, 16)
    log.stream = np.arange(2000) // 1000
    woven = log[np.arange(2000).reshape(2, -1).T.ravel()]
    agents = [cg.LSCOP(tiles) for _ in range(2)]
    agents[0].update_many(log)
    assert_allclose(fed(agents[1], woven).theta, agents[0].theta, rtol=1e-9)
