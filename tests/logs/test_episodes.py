"""Each way of marking ends badly, against the same steps marked well."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from helpers import chain, leaning
from numpy.testing import assert_allclose, assert_array_equal

import coptd_gym as cg
from coptd_gym.logs.episodes.settling import repaired

LIMIT = 30
NAMES = ("obs", "action", "reward", "next_obs", "terminated", "truncated")


@pytest.fixture(scope="module")
def clean():
    log = cg.collect(gym.make("CartPole-v1", max_episode_steps=LIMIT), leaning(0.85), 6000, 0)
    return log[: np.flatnonzero(log.terminated)[-1] + 1]


def table(log, *dropped, **changes):
    return {name: getattr(log, name) for name in NAMES if name not in dropped} | changes


def assert_mended(found, clean, note):
    cut = clean.truncated & ~clean.terminated
    assert_array_equal(found.obs, clean.obs)
    assert_array_equal(found.truncated & ~found.terminated, cut)
    assert_array_equal(found.terminated, clean.terminated)
    assert_allclose(found.next_obs[cut], clean.next_obs[cut], atol=0.1)
    assert found.time_limit == LIMIT and note in " ".join(found.notes)


@pytest.mark.parametrize(
    "env_id", ["FrozenLake-v1", "Blackjack-v1", "Taxi-v4", "CartPole-v1", "Pendulum-v1"]
)
def test_a_clean_log_is_left_alone(env_id):
    log = cg.collect(env_id, cg.Uniform(), 3000, 0)
    assert repaired(log) is log


@pytest.mark.parametrize("limit", [None, LIMIT])
def test_one_flag_for_both_kinds_of_end(clean, limit):
    found = cg.read_log(
        table(clean, "terminated", "truncated", done=clean.terminated | clean.truncated),
        time_limit=limit,
    )
    assert_array_equal(found.truncated, clean.truncated)
    assert_array_equal(found.terminated, clean.terminated & ~clean.truncated)
    assert found.time_limit == LIMIT and "not a termination" in " ".join(found.notes)


@pytest.mark.parametrize("dropped", [(), ("next_obs",)])
def test_timeouts_that_are_not_marked(clean, dropped):
    assert_mended(cg.read_log(table(clean, "truncated", *dropped)), clean, "no end flag")


def test_next_obs_that_is_the_next_reset_or_missing(clean):
    shifted = np.roll(clean.obs, -1, axis=0)
    assert_mended(cg.read_log(table(clean, next_obs=shifted)), clean, "filled in")
    missing = np.where(clean.terminated[:, None], np.nan, clean.next_obs)
    assert_mended(repaired(cg.Transitions(**table(clean, next_obs=missing))), clean, "")


def test_each_end_flagged_twice(clean):
    rows = np.repeat(np.arange(len(clean)), 1 + (clean.terminated | clean.truncated))
    assert_mended(cg.read_log(table(clean[rows])), clean, "padding")


def test_episodes_padded_with_zeros(clean):
    episode = np.cumsum(clean.first) - 1
    places = (LIMIT + 2) * episode + np.arange(len(clean)) - np.flatnonzero(clean.first)[episode]
    padded = {}
    for name, column in table(clean).items():
        shape = ((LIMIT + 2) * (episode[-1] + 1), *column.shape[1:])
        padded[name] = np.full(shape, name == "terminated", column.dtype)
        padded[name][places] = column
    assert_mended(cg.read_log(padded), clean, "padding")


def test_rows_in_which_a_vector_environment_reset(clean):
    ends = np.flatnonzero(clean.terminated | clean.truncated)[:-1]
    extra = {"obs": clean.next_obs[ends], "next_obs": clean.obs[ends + 1]}
    columns = {
        name: np.insert(each, ends + 1, extra.get(name, 0), axis=0)
        for name, each in table(clean).items()
    }
    assert_mended(cg.read_log(columns), clean, "only reset")


def test_irregular_cuts_are_no_limit():
    log = cg.collect(chain(4), cg.Uniform(), 5000, 0)
    log.truncated = np.random.default_rng(0).random(5000) < 0.03
    report = cg.evaluate(log, [0.2, 0.8], gamma=0.9)
    assert "irregular" in " ".join(report.warnings) and report.episode_return.high == np.inf


@pytest.mark.parametrize("declared", [5, 1000])
def test_the_logs_own_cuts_win_over_a_declared_limit(declared):
    env = chain(4, max_episode_steps=10)
    log = dataclasses.replace(cg.collect(env, cg.Uniform(), 20_000, 0), time_limit=declared)
    report = cg.evaluate(log, [0.2, 0.8])
    assert report.episode_return.value == pytest.approx(
        cg.exact.episode_return(env, [0.2, 0.8]), rel=0.03
    )
    assert "as declared" in report.notes[0]


def test_a_step_after_a_gap_is_no_start():
    moves = np.eye(4)[[[1, 1], [2, 2], [3, 3], [3, 3]]]
    env = cg.FiniteMDP(moves, [1, 1, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1])
    log = cg.collect(env, cg.Uniform(), 3000, 0)
    log.first[2::15] = True  # the step before each of these is lost
    assert cg.evaluate(
        log[np.arange(3000) % 15 != 1], [0.3, 0.7]
    ).episode_return.value == pytest.approx(3)


def test_a_last_step_that_pays_is_a_real_end():
    rng, last = np.random.default_rng(0), np.arange(4000) % 4 == 3
    action = rng.integers(2, size=4000)
    log = cg.read_log(
        {
            "obs": rng.integers(2, size=4000),
            "action": action,
            "reward": 10 * last * action,
            "done": last,
        }
    )
    assert cg.evaluate(log, [0, 1], gamma=0.5).discounted_return.value == pytest.approx(10 / 8)


def test_a_cut_step_is_continued_as_the_closest_logged_one():
    episodes = [  # of (obs, action, reward); each is cut after its last step
        [(0, 0, 1), (1, 0, 0), (0, 0, 2), (2, 0, 0), (0, 1, 5), (3, 0, 0), (0, 0, 2)],
        [(0, 1, 7)],  # no step has this reward
        [(2, 0, 0), (0, 0, 1)],
        [(1, 0, 0), (0, 1, 5), (3, 1, 0)],  # nor this action here
    ]
    rows = [
        (k, *step, t == len(steps))
        for k, steps in enumerate(episodes)
        for t, step in enumerate(steps, 1)
    ]
    names = ("episode", "obs", "action", "reward", "truncated")
    log = cg.read_log(dict(zip(names, np.array(rows).T, strict=True)))
    assert log.next_obs[log.truncated].tolist() == [2, 3, 1, 0]
