"""Tables with few steps for each state and action, and single decisions."""

import dataclasses

import numpy as np
import pytest
from helpers import covers

import coptd_gym as cg

STATES, ACTIONS = 200, 6


@pytest.fixture(scope="module")
def ward():
    """Each step ends the episode one time in four, in recovery (reward 1) or not."""
    rng = np.random.default_rng(5)
    moves = np.zeros((STATES + 2, ACTIONS, STATES + 2))
    for state, action in np.ndindex(STATES + 2, ACTIONS):
        moves[state, action, rng.choice(STATES, 3, replace=False)] = 0.25
    recovers = rng.uniform(0.2, 0.8, (STATES + 2, 1)) + rng.normal(0, 0.02, (STATES + 2, ACTIONS))
    moves[:, :, -1], moves[:, :, -2] = 0.25 * recovers, 0.25 * (1 - recovers)
    is_final = np.arange(STATES + 2) >= STATES
    rewards = np.broadcast_to(np.eye(STATES + 2)[-1], moves.shape)
    return cg.FiniteMDP(moves, rewards, ~is_final / STATES, is_final)


def fitted_on(log):
    totals, counts = np.zeros((2, STATES + 2, ACTIONS))
    np.add.at(totals, (log.obs, log.action), log.reward)
    np.add.at(counts, (log.obs, log.action), 1)
    return np.eye(ACTIONS)[(totals / (counts + 1e-9)).argmax(axis=1)]


@pytest.mark.parametrize("has_probabilities", [True, False])
@pytest.mark.parametrize("target", [[1 / 6] * 6, [0.22] * 3 + [0.34 / 3] * 3])
def test_the_behavior_and_its_neighbours_get_tight_intervals(ward, target, has_probabilities):
    truth, hits = cg.exact.episode_return(ward, target), 0
    for seed in range(10):
        log = cg.collect(ward, cg.Uniform(), 3000, seed)
        log = log if has_probabilities else dataclasses.replace(log, behavior_prob=None)
        hits += covers(cg.evaluate(log, target).episode_return, truth, 0.1)
    assert hits >= 9


def test_a_target_fitted_on_the_log_is_warned_about_until_it_is_split(ward):
    log = cg.collect(ward, cg.Uniform(), 30_000, 0)
    flattered = cg.evaluate(log, fitted_on(log))
    assert "log.split" in " ".join(flattered.warnings)
    assert covers(flattered.episode_return, cg.exact.episode_return(ward, fitted_on(log)))
    fit, judge = log.split(seed=0)
    report = cg.evaluate(judge, fitted_on(fit))
    assert covers(report.episode_return, cg.exact.episode_return(ward, fitted_on(fit)), 0.08)
    assert "log.split" not in " ".join(report.warnings)


def decisions(obs, action, reward, **more):
    return cg.read_log({"obs": obs, "action": action, "reward": reward, **more}, terminated=True)


def test_logged_probabilities_undo_a_drifting_behavior():
    rng, trend = np.random.default_rng(3), np.linspace(0, 1, 30_000)
    chance = 0.05 + 0.9 * trend
    action = (rng.random(30_000) < chance).astype(int)
    log = decisions(
        0 * action,
        action,
        rng.random(30_000) < trend,
        behavior_prob=np.where(action, chance, 1 - chance),
    )
    assert covers(cg.evaluate(log, [0, 1]).episode_return, 0.5, 0.06)  # counting gives 0.65


def test_many_contexts_are_weighted_with_a_reward_model():
    rng = np.random.default_rng(0)
    context, action = rng.normal(size=(8000, 3)), rng.integers(10, size=8000)
    reward = 3 * context[:, 0] + (action == 4) + rng.normal(0, 0.3, 8000)
    log = decisions(context, action, reward, behavior_prob=np.full(8000, 0.1))
    report = cg.evaluate(log, cg.Deterministic(lambda obs: 4))
    assert report.method == "importance" and "doubly robust" in " ".join(report.notes)
    assert covers(report.episode_return, 1.0, 0.12)  # weighting alone has a half-width of 0.2


def test_per_row_targets():
    rng = np.random.default_rng(0)
    wanted, action = rng.integers(3, size=(2, 3000))
    log = decisions(wanted % 2, action, action == wanted, behavior_prob=np.full(3000, 1 / 3))
    rows = np.eye(3)[wanted]
    assert cg.evaluate(log, cg.PerRow(rows)).episode_return.value == pytest.approx(1)
    for target, message in ((rows, "PerRow"), (cg.PerRow(rows[1:]), "3,000 steps")):
        with pytest.raises(ValueError, match=message):
            cg.evaluate(log, target)


def test_an_interval_keeps_to_what_an_episode_can_earn():
    rng, last = np.random.default_rng(2), np.arange(240) % 4 == 3
    state, action = rng.integers(60, size=241), rng.integers(2, size=240)
    log = cg.Transitions(state[:-1], action, rng.random(240) < 0.95, state[1:], 0 * last, last)
    _, low, high = cg.evaluate(log, [0.1, 0.9]).episode_return
    assert 0 <= low <= 3.8 <= high <= 4 + 1e-6


def test_very_many_states_and_actions_are_still_counted():
    rng, never = np.random.default_rng(0), np.zeros(60_000, bool)
    state, action = rng.integers(20_000, size=60_001), rng.integers(2000, size=60_000)
    log = cg.Transitions(
        state[:-1],
        action,
        action < 500,
        state[1:],
        rng.random(60_000) < 0.5,
        never,
        behavior_prob=never + 1 / 2000,
    )
    report = cg.evaluate(log, cg.Uniform(2000))
    assert report.method == "tabular" and covers(report.episode_return, 0.5, 0.05)


def test_a_target_that_uses_few_of_many_actions_is_not_taken_for_a_chance_loop():
    rng = np.random.default_rng(1)
    obs, action = rng.integers(10, size=(2, 2000))
    table = {
        "episode": np.arange(2000) // 4,
        "obs": obs,
        "action": action,
        "reward": rng.random(2000),
    }
    assert covers(cg.evaluate(cg.read_log(table), np.eye(10)[3]).episode_return, 2.0, 0.6)


@pytest.mark.parametrize(("slips", "truth"), [(False, 10.0), (True, 20.0)])
def test_a_thinly_seen_loop_is_believed_only_where_staying_repeats(slips, truth):
    """Action 0 moves on, or ends and pays 20. Action 1 stays in place, always or half of the time.

    The target takes action 1 only in state 0, where three logged steps all stayed. Half of the
    episodes start there, so it earns 10 if that loop is real and 20 if it is not.
    """
    rng, rows = np.random.default_rng(0), []
    for episode in range(600):
        state, ends = 0 if episode % 2 else int(rng.integers(1, 21)), False
        rows += [(0, 1, 0.0, 0, False, False)] * (episode in (1, 3, 5))
        while not ends:
            waits = state > 0 and rng.random() < 0.5
            ends = not waits and rng.random() < 0.5
            stays = waits and not (slips and rng.random() < 0.5)
            after = state if stays else (state + int(rng.integers(4))) % 20 + 1
            rows.append((state, int(waits), 20.0 * ends, after, ends, False))
            state = after
    log = cg.Transitions(*map(np.array, zip(*rows, strict=True)), time_limit=200)
    found = cg.evaluate(log, np.eye(2)[[1] + [0] * 20]).episode_return
    assert abs(found.value - truth) < 5 and found.low < truth < found.high
    # Three steps cannot prove a loop, so the interval reaches towards the other answer.
    assert found.high - found.low > 4
