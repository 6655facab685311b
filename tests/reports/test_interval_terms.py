"""Each term of an interval, on evidence that is built so that only that term can reach
the truth.
"""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from helpers import chain, covers

import coptd_gym as cg
from coptd_gym.evaluation.combining import combined
from coptd_gym.evaluation.intervals import Measurement
from coptd_gym.evaluation.methods.model.replay import Rollout
from coptd_gym.evaluation.methods.model.totals import Totals
from coptd_gym.evaluation.methods.neural.scoring import Scored, result_from
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.estimates import Confidence

TERMS = np.random.default_rng(0).normal(size=100) / 10  # They give a half-width of about 2.


def measured(value, noise=0.0, **more):
    return Measurement(value, noise * TERMS, **more)


def simulated(totals=(100.0,), gap=0.0, novelty=0.0, error=0.0, noise=0.0, unsure=0.0, **changes):
    """The model says that the target earns 100 and the behavior 60."""
    evidence = Evidence(
        totals=[{"episode": measured(each, noise)} for each in totals],
        behavior=[{"episode": measured(60.0)}] * len(totals),
        gaps=[{"episode": measured(gap, 0.01)}] * len(totals),
        logged={"episode": measured(60.0 + gap)},
        checks={"episode": Check(novelty, measured(error, unsure), np.ones(1), 0.0)},
        share_out_of_range=0.0,
        share_clipped=0.0,
        one_step_error=0.0,
        unforeseen={"episode": [0.0, 0.0]},
        strange_ends={"episode": 0.0},
        returns=[],
        shares=np.ones(1),
        is_cloned=False,
    )
    return target_total(evidence._replace(**changes), "episode").estimate()


@pytest.mark.parametrize(
    ("evidence", "truth"),
    [
        ({"noise": 5.0}, 109),
        ({"novelty": 0.5}, 99.91),
        ({"share_out_of_range": 0.2}, 93),
        ({"share_clipped": 0.2}, 93),
        ({"error": 4.0}, 105.8),
        ({"unsure": 2.0}, 105),
        ({"one_step_error": 0.001}, 104),
        ({"one_step_error": 0.05}, 106.5),
        ({"gap": 5.0, "error": 5.0}, 105),
        ({"totals": (90.0, 100.0, 110.0)}, 91),
        ({"unforeseen": {"episode": [-20.0, 0.0]}}, 81),
        ({"strange_ends": {"episode": 20.0}}, 81),
    ],
    ids=lambda each: next(iter(each)) if isinstance(each, dict) else "",
)
def test_each_sign_of_a_wrong_model_reaches_the_truth(evidence, truth):
    assert covers(simulated(**evidence), truth, 25) and not covers(simulated(), truth)


def landings(pay):
    """Episodes of ten steps with noisy rewards, whose last step pays more, at speeds below 1."""
    rng, ends = np.random.default_rng(0), np.arange(8000) % 10 == 9
    obs, reward = rng.uniform(size=(8000, 1)), rng.normal(size=8000) + pay * ends
    log = cg.Transitions(
        obs,
        ends * 0,
        reward,
        np.roll(obs, -1),
        ends,
        ends & False,
        action_space=gym.spaces.Discrete(2),
    )
    data = PreparedLog(log, log.action_space)
    return LoggedEnds(data, np.flatnonzero(ends), obs[ends], np.ones(800)), Totals(data, 0.99).kinds


@pytest.mark.parametrize(("pay", "least", "most"), [(0.0, -0.5, 0.0), (-100.0, -102, -95)])
def test_an_unforeseen_end_counts_by_what_it_pays_beyond_the_usual_noise(pay, least, most):
    ends, kinds = landings(pay)
    assert least <= ends.unforeseen(kinds["episode"], 1.0)[0] <= most


@pytest.mark.parametrize(
    ("pay", "fastest", "doubt"), [(100.0, 1.0, 0.0), (100.0, 2.0, 50.0), (0.0, 2.0, 0.0)]
)
def test_what_is_paid_at_ends_unlike_the_logged_ones_is_in_doubt(pay, fastest, doubt):
    (ends, kinds), episodes, zeros = landings(pay), np.arange(500), np.zeros(500, int)
    speeds = np.linspace(0, fastest, 500)[:, None]
    rollout = Rollout(episodes, *[zeros > 0] * 3, 1, episodes, zeros, zeros, zeros, speeds)
    found = ends.strange(rollout, kinds)
    assert found["episode"] == pytest.approx(doubt, abs=3) and found["length"] == 0


def test_a_behavior_whose_episodes_all_earn_the_same_has_a_gap_without_noise():
    assert covers(simulated(gaps=[{"episode": measured(1.0)}]), 100)


def test_the_fitted_term_for_the_noise():
    assert simulated(noise=5.0).high > 100 + 1.01 * measured(100.0, 5.0).noise()


@pytest.fixture(scope="module")
def learned():
    log = cg.collect("FrozenLake-v1", cg.Uniform(), 100, 0)
    data, ones = PreparedLog(log, log.action_space), np.ones(100)

    def scored(value, mass=1.0, spread=0.0, correction=0.0, noise=0.0, weights=ones):
        def each(thing):
            return dict.fromkeys(("discounted", "episode", "length"), thing)

        return Scored(
            each(measured(value, noise)),
            each(value - correction),
            each(mass),
            each(spread),
            weights,
            ones,
            ones,
            0.0,
        )

    def estimate(rho=(1.0,), **evidence):
        result = result_from(data, scored(100.0, **evidence), scored(60.0), np.resize(rho, 100))
        return result.quantities["episode_return"].estimate()

    return estimate


@pytest.mark.parametrize(
    ("evidence", "truth"),
    [
        ({"mass": 0.55}, 105.5),
        ({"spread": 30.0}, 106),
        ({"rho": (0.0, 2.0)}, 102.5),
        ({"correction": 10.0}, 105),
        ({"weights": np.eye(100)[0]}, 101.45),
    ],
)
def test_each_sign_of_a_wrong_network_reaches_the_truth(learned, evidence, truth):
    assert covers(learned(**evidence), truth, 25) and not covers(learned(), truth)


def test_a_network_is_never_taken_to_be_exact(learned):
    assert learned(noise=10.0).high > 100 + 1.02 * measured(100.0, 10.0).noise()
    assert covers(learned(), 101.3)


def result(value, bias, **more):
    quantities, ones = {"episode_return": measured(value, bias=bias)}, np.ones(1)
    return MethodResult(quantities, quantities, ones, ones, 1.0, 1.0, [], **more)


def test_a_witness_narrows_a_wide_interval_if_it_agrees():
    def with_witness(lead, value):
        witness = result(value, 20.0, uncorrected={"episode_return": value})
        return (
            combined({"model": lead, "neural": witness})[1].quantities["episode_return"].estimate()
        )

    wide = result(100.0, 20.0)
    assert covers(with_witness(wide, 100.0), 100, 15)
    assert covers(with_witness(wide, 160.0), 100) and covers(with_witness(wide, 160.0), 160)
    assert with_witness(result(100.0, 2.0), 130.0).value == 100


def test_allowances_have_heavier_tails_than_noise():
    usual, sure = (measured(0.0, bias=1.0).estimate(Confidence(each)).high for each in (0.95, 0.99))
    assert sure / usual > 2.576 / 1.96 + 0.1


def test_noise_alone_covers_at_its_level_on_both_sides():
    rng = np.random.default_rng(1)
    samples = rng.normal(size=(1500, 40))
    found = np.array(
        [
            Measurement(
                each.mean(), (each - each.mean()) / 40, shifts={"one side": -0.01}
            ).estimate(Confidence(0.8))
            for each in samples
        ]
    )
    assert 0.07 < np.mean(found[:, 1] > 0) < 0.12 and 0.07 < np.mean(found[:, 2] < 0) < 0.12


def test_a_very_wide_interval_is_the_one_that_warns():
    from coptd_gym.evaluation.pipeline import Evaluation

    def kinds(bias):
        own = result(100.0, bias)
        return [each.kind for each in _doubts(Evaluation("model", own, {"model": own}))]

    assert kinds(25.0) == ["wide_interval"] and kinds(4.0) == []


@pytest.fixture(scope="module")
def lake():
    return cg.collect("FrozenLake-v1", cg.Uniform(), 60_000, 0)


def test_a_level_and_a_horizon(lake):
    target = [0.1, 0.4, 0.4, 0.1]
    usual, rough = (cg.evaluate(lake, target, level=each).episode_return for each in (0.95, 0.5))
    assert usual.low < rough.low < rough.high < usual.high
    short = cg.evaluate(lake, target, gamma=1.0, horizon=8)
    truth = cg.exact.episode_return(gym.make("FrozenLake-v1", max_episode_steps=8), target)
    assert covers(short.episode_return, truth, 0.004) and covers(
        short.discounted_return, truth, 0.004
    )


@pytest.mark.parametrize("option", [{"level": 1}, {"level": 0}, {"horizon": 0}, {"horizon": 10**6}])
def test_a_level_or_a_horizon_out_of_range_is_refused(lake, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        cg.evaluate(lake, cg.Uniform(), **option)


def test_a_termination_that_is_reread_as_a_time_limit_is_warned_of():
    log = cg.collect(chain(4, max_episode_steps=6), [0.5, 0.5], 3000, 0)
    log = dataclasses.replace(
        log, terminated=log.truncated, truncated=log.terminated, time_limit=None
    )
    assert "horizon=6" in cg.evaluate(log, [0.3, 0.7]).warnings[0]
    assert not cg.evaluate(log, [0.3, 0.7], horizon=6).warnings


def test_the_best_and_the_differences_use_shared_errors(lake):
    targets = {
        "good": [0.1, 0.4, 0.4, 0.1],
        "twin": [0.1, 0.401, 0.399, 0.1],
        "bad": [0.4, 0.1, 0.1, 0.4],
    }
    results = cg.compare(lake, targets)
    gap, alone = results.difference("good", "twin"), results["good"].discounted_return
    assert gap.high - gap.low < 0.1 * (alone.high - alone.low)
    assert results.ranking[0] in results.best and "bad" not in results.best
