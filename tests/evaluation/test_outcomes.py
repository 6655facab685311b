"""Costs, success rates and risk, on a task whose answers are exact."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from helpers import SAMPLES, covers
from tiny_tasks import Gamble, gamble_truth

import coptd_gym as cg

BEHAVIOR, TARGET, TRUTH = [0.6, 0.4], [0.2, 0.8], gamble_truth(0.8)


def figures(report):
    return {**report.outcomes, "below 1": report.chance_below(1), "cvar": report.cvar(0.1)}


def with_info(change):
    class Changed(Gamble):
        def step(self, action):
            *step, info = super().step(action)
            return *step, change(info)

    return Changed()


@pytest.fixture(scope="module")
def log():
    return cg.collect(Gamble(), BEHAVIOR, 6000, 0, outcomes=["cost"])


@pytest.fixture(scope="module")
def report(log):
    return cg.evaluate(log, TARGET)


def test_each_figure_covers_and_is_narrow(report):
    widths = {"cost": 0.05, "is_success": 0.05, "below 1": 0.05, "cvar": 0.4}
    assert all(covers(each, TRUTH[name], widths[name]) for name, each in figures(report).items())
    assert covers(report.outcome_gains["cost"], 1.2, 0.1)
    assert covers(report.cvar(1), TRUTH["return"], 0.3)


@pytest.mark.slow
def test_each_figure_covers_over_seeds():
    logs = (cg.collect(Gamble(), BEHAVIOR, 1500, seed, outcomes=["cost"]) for seed in range(100))
    found = [figures(cg.evaluate(each, TARGET)) for each in logs]
    for name in found[0]:
        assert sum(covers(each[name], TRUTH[name]) for each in found) >= 90, name


def test_they_are_shown_wherever_the_reward_is(report):
    assert "cost per episode" in str(report) and "success rate" in str(report)
    assert report.metrics()["ope/outcome/cost"] == report.outcomes["cost"].value
    written = json.loads(json.dumps(report.to_dict()))
    assert written["outcomes"]["is_success"]["high"] == report.outcomes["is_success"].high


def test_a_method_without_episodes_leaves_the_risk_to_trials(log):
    report = cg.evaluate(log, TARGET, features=cg.OneHot(8), method="linear")
    assert covers(report.outcomes["cost"], TRUTH["cost"], 0.3)
    assert report.cvar(0.1).high == np.inf and "Trials of the target" in " ".join(report.notes)
    trials = cg.collect(Gamble(), TARGET, episodes=100, seed=0, outcomes=["cost"])
    report = cg.evaluate(log, TARGET, features=cg.OneHot(8), method="linear", trials=trials)
    assert all(covers(each, TRUTH[name]) for name, each in figures(report).items())


def test_a_wrapper_keeps_success_without_being_asked():
    env = cg.OffPolicyEvaluationWrapper(Gamble(), BEHAVIOR, TARGET)
    for episode in range(1000):
        env.reset(seed=None if episode else 0)
        env.step(), env.step(), env.step()
    assert list(env.estimate().outcomes) == ["is_success"]
    assert covers(env.estimate().outcomes["is_success"], TRUTH["is_success"], 0.08)


def test_outcomes_survive_files(log, tmp_path):
    log.save(tmp_path / "log.npz")
    log.to_frame().write_csv(tmp_path / "log.csv")
    for copy in (cg.Transitions.load(tmp_path / "log.npz"), cg.read_log(tmp_path / "log.csv")):
        assert list(copy.outcomes) == list(log.outcomes)
        assert all(np.array_equal(copy.outcomes[name], each) for name, each in log.outcomes.items())


def test_a_vector_reward_needs_weights_and_becomes_outcomes():
    env = gym.wrappers.TransformReward(Gamble(), lambda reward: np.array([reward, -1.0]))
    with pytest.raises(ValueError, match="reward_weights"):
        cg.collect(env, BEHAVIOR, 30)
    report = cg.evaluate(env, TARGET, BEHAVIOR, steps=3000, seed=0, reward_weights=[1, 0.5])
    assert covers(report.episode_return, TRUTH["return"] - 1.5, 0.4)
    assert covers(report.outcomes["reward[0]"], TRUTH["return"], 0.4)
    assert report.outcomes["reward[1]"].value == pytest.approx(-3)


def test_a_missing_key_is_refused_before_the_run_is_spent():
    steps = []
    env = with_info(lambda info: steps.append(1) or info)
    with pytest.raises(ValueError, match="'costs'.*'cost'"):
        cg.collect(env, BEHAVIOR, 100_000, outcomes=["costs"])
    assert len(steps) < 5000


def test_a_key_that_is_sometimes_missing_counts_as_zero():
    env = with_info(lambda info: info if info["cost"] else {})
    report = cg.evaluate(env, TARGET, BEHAVIOR, steps=3000, seed=0, outcomes=["cost"])
    assert covers(report.outcomes["cost"], TRUTH["cost"], 0.1)
    assert any("'cost'" in each and "counts as 0" in each for each in report.notes)


@pytest.mark.parametrize("value", ["high", np.nan])
def test_an_outcome_that_is_no_number_is_refused(value):
    with pytest.raises(ValueError, match="'cost'"):
        cg.collect(with_info(lambda info: {"cost": value}), BEHAVIOR, 30, outcomes=["cost"])


@pytest.mark.parametrize("share", [0, 1.5, -0.1, np.nan])
def test_a_share_out_of_range_is_refused(report, share):
    with pytest.raises(ValueError, match="share"):
        report.cvar(share)


def test_a_name_stays_text_on_the_page(log):
    name = "<script>$x_$</script>"
    named = dataclasses.replace(log, outcomes={name: log.outcomes["cost"]})
    page = cg.compare(named, {"bold": TARGET, "mild": BEHAVIOR}).to_html()
    assert name not in page and "&lt;script&gt;$x_$" in page


def test_a_saved_log_of_version_4_opens():
    log = cg.Transitions.load(SAMPLES / "transitions_v4.npz")
    assert len(log) == 30 and np.array_equal(log.outcomes["cost"], log.action)
    assert np.array_equal(log.outcomes["is_success"][2::3], log.next_obs[2::3] == 6)


def test_success_is_found_in_any_letter_case_unless_its_column_is_empty(log):
    frame = log[:30].to_frame().rename({"outcome.is_success": "Is Success", "outcome.cost": "cost"})
    assert np.array_equal(
        cg.read_log(frame).outcomes["is_success"], log[:30].outcomes["is_success"]
    )
    empty = frame.with_columns(
        pl.lit(None, pl.Float64).alias(each) for each in ("Is Success", "cost")
    )
    assert not cg.read_log(empty).outcomes
    with pytest.raises(ValueError, match="'cost' is empty"):
        cg.read_log(empty, outcomes=["cost"])
