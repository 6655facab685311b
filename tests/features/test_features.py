import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import coptd_gym as cg

POINTS = st.lists(st.floats(-2, 3), min_size=3, max_size=3)


def active(features, obs):
    return np.sort(features.encode(np.array([obs])).to_csr(features.n_features).indices)


@given(POINTS)
def test_tiles_against_the_formula(point):
    tiles, unit = np.array([4, 2, 8]), np.clip(point, 0, 1 - 1e-9)
    expected = []
    for k in range(8):
        cell = (np.floor(unit * tiles * 8).astype(int) + k * np.array([1, 3, 5]) % 8) // 8
        expected.append(k * 135 + np.ravel_multi_index(cell, tiles + 1, order="F"))
    assert_array_equal(active(cg.TileCoding([0] * 3, [1] * 3, tiles), point), expected)


@pytest.mark.parametrize("n", [2**5, 2**40])
def test_binary(n):
    assert np.flatnonzero(cg.Binary(n)(n // 2 + 2)).tolist() == [0, 2, n.bit_length() - 1]


def test_large_grids_are_hashed_and_still_generalise_locally():
    tiles, rng = cg.TileCoding([0] * 12, [1] * 12), np.random.default_rng(0)
    assert tiles.hashed and tiles.n_features == 2**20
    here = rng.random(12)
    assert len(set(active(tiles, here)) & set(active(tiles, here + 1e-4))) >= 7
    assert len(np.unique(tiles.encode(rng.random((1000, 12))).indices)) > 7900


@pytest.mark.parametrize("high", [np.inf, np.finfo(np.float32).max])
@pytest.mark.parametrize(
    "build",
    [cg.TileCoding.from_space, cg.GridAggregation.from_space, cg.Linear, cg.default_features],
)
def test_open_bounds_need_a_sample(high, build):
    space = spaces.Box(np.float32([0, -high]), np.float32([1, high]))
    with pytest.raises(ValueError, match=r"\[1\].*sample"):
        build(space)
    features = build(space, sample=np.random.default_rng(0).normal(size=(500, 2)))
    assert not np.array_equal(features([0.5, -1]), features([0.5, 1]))
    assert_array_equal(features([0.5, 1e30]), features([0.5, 50]))


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(4, start=-2),
        spaces.MultiDiscrete([2, 3], start=[5, -1]),
        spaces.MultiBinary(3),
        gym.make("Blackjack-v1").observation_space,
        spaces.Dict(
            b=spaces.Discrete(2), a=spaces.Tuple([spaces.MultiBinary(2), spaces.Discrete(3)])
        ),
    ],
)
def test_countable_spaces_get_one_feature_per_state(space):
    space.seed(0)
    features, samples = cg.default_features(space), [space.sample() for _ in range(200)]
    rows = {tuple(spaces.flatten(space, obs)): int(features(obs).argmax()) for obs in samples}
    assert len(set(rows.values())) == len(rows) and all(features(obs).sum() == 1 for obs in samples)


@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(-1, 1, (2, 2)),
        spaces.Box(-1, 1, (40,)),
        spaces.MultiBinary(64),
        spaces.Dict(z=spaces.Box(0, 1, (2,)), a=spaces.Discrete(3)),
    ],
)
def test_a_batch_is_encoded_as_its_observations_are(space):
    space.seed(0)
    features, samples = cg.default_features(space), [space.sample() for _ in range(20)]
    dense = features.encode(samples).to_csr(features.n_features).toarray()
    assert_allclose(dense, [features(obs) for obs in samples])
    assert len(np.unique(dense, axis=0)) > 15


def test_kmeans_picks_the_nearest_centre_and_is_seeded():
    sample = np.random.default_rng(0).normal(size=(500, 2)) * [1, 100]
    one, other = (cg.KMeansAggregation.fit(sample, 7, seed=1) for _ in range(2))
    assert_array_equal(one.centers, other.centers)
    distances = np.linalg.norm((sample[:, None] - one.centers) / sample.std(axis=0), axis=2)
    assert_array_equal(one.encode(sample).indices, distances.argmin(axis=1))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: cg.OneHot(10**13), "memory"),
        (lambda: cg.GridAggregation([0] * 20, [1] * 20, 10), "memory"),
        (lambda: cg.OneHot(0), "at least 1"),
        (lambda: cg.OneHot(3)(3), "outside"),
        (lambda: cg.TileCoding([1], [0]), "below"),
        (lambda: cg.TileCoding([0], [1])([np.nan]), "finite"),
        (lambda: cg.TileCoding([0], [1])([0.1, 0.2]), "1 numbers"),
        (lambda: cg.KMeansAggregation.fit([[0], [0]], 2), "distinct"),
        (lambda: cg.FunctionFeatures(lambda s: [1, 2], 3).encode([0]), "n_features is 3"),
        (lambda: cg.default_features(spaces.Text(3)), "not supported"),
        (lambda: cg.TD(np.eye(3)), "FeatureTable"),
    ],
)
def test_refusals(act, message):
    with pytest.raises(ValueError, match=message):
        act()


@pytest.mark.parametrize(
    ("row", "message"), [([0, 4], "lie in"), ([-1, 0], "lie in"), ([1, 1], "repeated")]
)
def test_a_users_sparse_rows_are_checked_before_kernels_see_them(row, message):
    class Faulty(cg.OneHot):
        def encode(self, observations):
            return cg.SparseRows(np.tile(row, (len(observations), 1)))

    with pytest.raises(ValueError, match=message):
        cg.TD(Faulty(4)).update(cg.Transition(0, 0, 0.0, 0, False, False, 1.0))


def test_max_active_is_enforced():
    class Pairs(cg.Features):
        n_features, max_active = 10, 1

        def encode(self, observations):
            return cg.SparseRows(np.stack([observations, observations + 5], axis=1))

    step = cg.Transition(0, 0, 1.0, 0, True, False, 1.0)
    with pytest.raises(ValueError, match="max_active"):
        cg.COPTD(Pairs()).update(step)
    Pairs.max_active = 2
    agent = cg.COPTD(Pairs(), alpha=0.25)
    agent.update(step)
    assert agent.value(0) == 0.5


def test_smooth_features_fit_a_smooth_function():
    rng = np.random.default_rng(0)
    obs, fresh = rng.random((2, 500, 2))
    for features in (cg.Fourier([0, 0], [1, 1]), cg.RadialBasis.fit(obs)):
        seen, unseen = (
            features.encode(each).to_csr(features.n_features).toarray() for each in (obs, fresh)
        )
        weights = np.linalg.lstsq(seen, np.sin(3 * obs.prod(axis=1)), rcond=1e-8)[0]
        assert np.abs(unseen @ weights - np.sin(3 * fresh.prod(axis=1))).mean() < 0.01


def test_a_function_gets_batches_only_where_they_change_nothing():
    obs, calls = np.random.default_rng(0).random((500, 3)), []
    for function, most in ((lambda x: x**2, 30), (lambda x: x - x.mean(), 600)):
        calls.clear()
        features = cg.FunctionFeatures(lambda x, f=function: calls.append(1) or f(x), 3)
        np.testing.assert_allclose(
            features.encode(obs).to_csr(3).toarray(), list(map(function, obs))
        )
        assert len(calls) < most
