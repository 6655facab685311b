import gymnasium as gym
import numpy as np
import pytest
from helpers import MU, PI, chain
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import coptd_gym as cg
from coptd_gym import exact


def constant_limit(weights, lam=0.0):
    return exact.td_fixed_point(chain(), PI, cg.Constant(), 0.99, lam, weights)[0]


def test_reference_values_of_the_chain():
    d_mu, d_pi = (exact.stationary_distribution(chain(), each) for each in (MU, PI))
    geometric = (49 / 51) ** np.arange(100)
    assert_allclose([d_mu, d_pi[::-1]], [geometric / geometric.sum()] * 2, rtol=1e-8)
    assert_allclose([d_mu[-1], d_pi[-1]], [7.6111e-4, 0.039947], rtol=2e-5)
    assert_allclose(exact.state_values(chain(), PI)[[0, -1]], [0.20888, 99.97174], atol=1e-5)
    assert_allclose([constant_limit(d_mu), constant_limit(None)], [11.9175, 88.0825], atol=1e-4)
    emphases = (exact.etd_weighting(chain(), MU, PI, beta) for beta in (0.9, 0.99))
    assert_allclose([constant_limit(each) for each in emphases], [12.1189, 14.4726], atol=1e-4)
    assert exact.true_ratio(chain(), MU, PI).max() == pytest.approx(52.5, abs=0.1)


@pytest.mark.parametrize(("lam", "limit"), [(0.5, 50.01), (0.9, 19.70)])
def test_the_printed_blend_is_not_consistent(lam, limit):
    d_mu, d_pi = (exact.stationary_distribution(chain(), each) for each in (MU, PI))
    assert constant_limit(lam * d_mu + (1 - lam) * d_pi, lam) == pytest.approx(limit, abs=0.005)
    assert constant_limit(d_pi, lam) == pytest.approx(88.0825, abs=1e-4)


def test_the_operator_is_no_l2_contraction():
    operator, ratio = exact.cop_operator(chain(), MU, PI), exact.true_ratio(chain(), MU, PI)
    across = np.eye(100) - np.outer(ratio, ratio) / (ratio @ ratio)
    assert np.linalg.norm(operator @ across, 2) == pytest.approx(1.0012, abs=1e-4)
    assert np.sort(np.abs(np.linalg.eigvals(operator)))[-2] < 1


@given(st.integers(0, 100), st.floats(0.1, 0.9), st.floats(0, 0.95), st.floats(0, 0.99))
def test_fixed_points_of_cop(mdp_seed, p, beta, c):
    env, mu, pi = cg.envs.RandomMDP(6, 2, mdp_seed), [0.5, 0.5], [p, 1 - p]
    moves = np.array(
        [[sum(pi[a] * env.P[s][a][t][0] for a in (0, 1)) for t in range(6)] for s in range(6)]
    )
    d_mu, ratio = exact.stationary_distribution(env, mu), exact.true_ratio(env, mu, pi)
    assert_allclose(d_mu * ratio, np.linalg.matrix_power(moves, 500)[0])
    assert_allclose(exact.cop_operator(env, mu, pi, beta) @ ratio, ratio)
    assert_allclose(exact.cop_fixed_point(env, mu, pi, cg.OneHot(6), beta), ratio)
    discounted = (1 - c) * np.linalg.solve(np.eye(6) - c * moves.T, d_mu) / d_mu
    assert_allclose(exact.cop_fixed_point(env, mu, pi, cg.OneHot(6), beta, c), discounted)


@given(st.integers(0, 100), st.floats(0.01, 0.5))
def test_the_corollary_bounds_the_error(seed, epsilon):
    env, pi, features = cg.envs.RandomMDP(8, 2, seed), [0.3, 0.7], cg.Binary(8)
    d_pi = exact.stationary_distribution(env, pi)
    weights = d_pi * (1 + epsilon * np.random.default_rng(seed).uniform(-1, 1, 8))
    best, theta = (
        exact.td_fixed_point(env, pi, features, 0.9, weights=each) for each in (None, weights)
    )
    assert (
        0
        < np.abs(best - theta).max()
        <= exact.corollary_bound(env, pi, features, theta, epsilon, 0.9)
    )
    by_hand = sum(d_pi[s] * (features(s) @ (best - theta)) ** 2 for s in range(8))
    assert exact.value_error(env, pi, features, theta, 0.9) == pytest.approx(by_hand)


def test_one_aggregation_for_value_and_ratio_leaves_tds_fixed_point():
    groups = np.repeat(np.eye(10), 10, axis=0)
    d_mu = exact.stationary_distribution(chain(), MU)
    weights = d_mu * exact.cop_fixed_point(chain(), MU, PI, groups)
    assert_allclose(
        *(exact.td_fixed_point(chain(), PI, groups, weights=each) for each in (d_mu, weights))
    )


def test_toy_text_with_a_time_limit_against_monte_carlo():
    lake, policy = gym.make("FrozenLake-v1", max_episode_steps=12), [0.1, 0.4, 0.4, 0.1]
    log = cg.collect(gym.Wrapper(lake), policy, 60_000, 0)
    assert_allclose(
        np.bincount(log.obs, minlength=16) / len(log),
        exact.stationary_distribution(lake, policy),
        atol=0.006,
    )
    assert log.reward.sum() / log.first.sum() == pytest.approx(
        exact.episode_return(lake, policy), rel=0.15
    )
    assert log.reward.mean() == pytest.approx(exact.average_reward(lake, policy), rel=0.15)


def test_several_closed_classes_are_weighted_by_the_start():
    table = {
        0: {0: [(0.25, 1, 0, False), (0.75, 2, 0, False)]},
        1: {0: [(1, 1, 0, False)]},
        2: {0: [(1, 2, 4, False)]},
    }
    model = exact.Model(table, [1, 0, 0])
    assert_allclose(exact.stationary_distribution(model, [1]), [0, 0.25, 0.75])
    assert exact.discounted_return(model, [1], 0.5) == pytest.approx(3)
    with pytest.raises(ValueError, match="never end"):
        exact.episode_return(model, [1])


def test_refusals():
    with pytest.raises(ValueError, match="finite environment"):
        exact.state_values(gym.make("CartPole-v1"), [0.5, 0.5])
    with pytest.raises(ValueError, match="TransformReward"):
        exact.state_values(gym.wrappers.TransformReward(chain(), abs), PI)
    with pytest.raises(ValueError, match="at most 5,000"):
        exact.cop_operator(chain(6000), MU, PI)
    with pytest.raises(cg.SupportError):
        exact.true_ratio(chain(3), [1, 0], PI)
