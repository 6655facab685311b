"""Real episodes of the target: their intervals on cheap draws, and their use in a report."""

import dataclasses
import math

import gymnasium as gym
import numpy as np
import pytest
import scipy
from helpers import chain, covers
from hypothesis import given
from hypothesis import strategies as st
from tiny_tasks import Gamble, gamble_truth

import coptd_gym as cg
from coptd_gym.evaluation.intervals import Measurement
from coptd_gym.evaluation.methods.trials import rare_kinds, trial_mean
from coptd_gym.reports.estimates import Confidence

LOGGED = 100
BLANK = Measurement(0.0, np.zeros(LOGGED))
# Each predicts the return 3 x + noise from the weather x. The true mean is 0.
MODELS = {
    "right": lambda x: 3 * x,
    "shifted": lambda x: 3 * x + 10,
    "too steep": lambda x: 9 * x,
    "backwards": lambda x: -3 * x,
    "unrelated": lambda x: 3 * np.sin(40 * x),
}


def drawn(rng, model, count):
    """An interval with the model as a control variate, and the plain half-width."""
    weather, logged = rng.normal(size=count), model(rng.normal(size=LOGGED))
    returns = 3 * weather + rng.normal(0, 0.5, count)
    control = model(weather), Measurement(logged.mean(), (logged - logged.mean()) / LOGGED)
    plain = scipy.stats.t.ppf(0.975, count - 1) * returns.std(ddof=1) / count**0.5
    return (*trial_mean(returns, BLANK, control).estimate()[1:], plain)


@pytest.mark.parametrize("count", [3, 10])
@pytest.mark.parametrize("name", MODELS)
def test_the_interval_holds_however_wrong_the_model_is(name, count):
    rng = np.random.default_rng(0)
    low, high, plain = np.transpose([drawn(rng, MODELS[name], count) for _ in range(1000)])
    assert np.mean((low <= 0) & (high >= 0)) >= 0.92
    assert np.median((high - low) / 2 / plain) < (0.45 if name in ("right", "shifted") else 1.2)


@pytest.mark.parametrize("count", [3, 5, 10, 30])
def test_successes_and_failures(count):
    """The coverage is exact, since the interval depends only on the number of successes."""
    chance = np.linspace(0.005, 0.995, 199)
    covered, logged = 0.0, np.array([0.0, 1.0] * 5)
    for wins in range(count + 1):
        returns = 1.0 * (np.arange(count) < wins)
        rare = rare_kinds(returns, np.ones(count, bool), logged, np.ones(10, bool))
        found = trial_mean(returns, BLANK, rare=rare).estimate()
        covered += scipy.stats.binom.pmf(wins, count, chance) * (
            (found.low <= chance) & (chance <= found.high)
        )
    assert covered.min() >= 0.92 and covered.mean() >= 0.95


def test_skewed_returns_are_covered():
    draws = np.random.default_rng(0).exponential(size=(2000, 10))
    assert np.mean([covers(trial_mean(each, BLANK).estimate(), 1) for each in draws]) >= 0.92


@pytest.mark.parametrize("confidence", [Confidence(0.9, most_trials=12), Confidence(0.9, 1)])
def test_the_intervals_after_every_trial_hold_together(confidence):
    def always_holds(draws, confidence):
        looks = (trial_mean(draws[:n], BLANK).estimate(confidence) for n in range(2, 13))
        return all(covers(each, 0) for each in looks)

    draws = np.random.default_rng(0).normal(size=(250, 12))
    assert np.mean([always_holds(each, confidence) for each in draws]) >= 0.88
    assert np.mean([always_holds(each, Confidence(0.9)) for each in draws[:100]]) < 0.8


@given(
    st.lists(st.integers(-50, 50), min_size=2, max_size=12), st.integers(-9, 9), st.integers(1, 9)
)
def test_the_interval_follows_a_change_of_units(returns, shift, scale):
    returns = np.array(returns, float)
    before, after = (
        trial_mean(each, BLANK).estimate() for each in (returns, scale * returns + shift)
    )
    assert list(after) == pytest.approx([scale * each + shift for each in before], abs=1e-4)


TARGET = [0.2, 0.8]


@pytest.fixture(scope="module")
def log():
    return cg.collect(Gamble(), [0.7, 0.3], 900, 0)


@pytest.fixture(scope="module")
def trials():
    return cg.collect(Gamble(), TARGET, episodes=40, seed=1)


def test_trials_are_a_method_of_their_own_and_never_the_behaviors_episodes(log, trials):
    alone, both = cg.evaluate(log, TARGET), cg.evaluate(log, TARGET, trials=trials)
    assert len(trials) == 120 and (both.trials, both.episodes) == (40, alone.episodes)
    assert both.behavior_check.logged == alone.behavior_check.logged
    own = both.methods["trials"]["episode_return"]
    assert own.value == pytest.approx(trials.reward.sum() / 40)
    width = alone.episode_return.high - alone.episode_return.low
    assert covers(both.episode_return, gamble_truth(0.8)["return"], width / 2 + 1e-9)


def test_trials_are_read_from_a_file(log, trials, tmp_path):
    trials.to_frame().write_csv(tmp_path / "trials.csv")
    from_file = cg.evaluate(log, TARGET, trials=tmp_path / "trials.csv")
    assert from_file.episode_return == cg.evaluate(log, TARGET, trials=trials).episode_return


def test_returns_that_are_all_alike_give_no_point(log):
    safe = cg.collect(Gamble(), [1.0, 0.0], episodes=3, seed=0)
    own = cg.evaluate(log, [1.0, 0.0], trials=safe).methods["trials"]["episode_return"]
    assert own.value == 1.5 and own.low < 0 and own.high > 3


def test_trials_decide_where_they_contradict_the_log(log, trials):
    richer = dataclasses.replace(trials, reward=trials.reward + 1)
    report = cg.evaluate(log, TARGET, trials=richer)
    assert report.warnings[0].kind == "contradicted" and report.method == "trials"
    assert covers(report.episode_return, gamble_truth(0.8)["return"] + 3, 1.2)


def test_one_odd_trial_warns_but_settles_nothing(log):
    one = cg.collect(Gamble(), TARGET, episodes=1, seed=0)
    report = cg.evaluate(log, TARGET, trials=dataclasses.replace(one, reward=one.reward - 20))
    assert report.warnings[0].kind == "contradicted" and report.is_better == "cannot tell"


def test_a_leader_needs_trials_once_those_of_a_rival_contradict_the_log(log, trials):
    poorer = dataclasses.replace(trials, reward=trials.reward - 5)
    twins = {"tried": TARGET, "untried": TARGET}
    results = cg.compare(log, twins, trials={"tried": poorer})
    assert results.best == ["untried"] and results.next_trial == "untried"
    assert cg.compare(log, twins, trials={"tried": poorer, "untried": trials}).next_trial is None


def test_a_faithful_log_is_seldom_contradicted():
    def is_contradicted(seed):
        own = cg.collect(Gamble(), TARGET, episodes=10, seed=1000 + seed)
        report = cg.evaluate(cg.collect(Gamble(), [0.7, 0.3], 450, seed), TARGET, trials=own)
        return "contradicted" in [each.kind for each in report.warnings]

    assert sum(map(is_contradicted, range(50))) <= 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cg.collect(Gamble(), [0.5, 0.5], episodes=5, seed=0), "could not have taken"),
        (lambda: cg.collect(Gamble(), TARGET, 2, 0), "no whole episode"),
        (lambda: cg.collect("FrozenLake-v1", cg.Uniform(), episodes=2), "differs from the log's"),
    ],
)
def test_trials_that_are_none_are_refused(log, make, message):
    with pytest.raises(ValueError, match=message):
        cg.evaluate(log, TARGET, trials=make())


def test_one_near_tie_in_thousands_of_steps_does_not_disown_the_trials(log):
    trials = cg.collect(Gamble(), [0.0, 1.0], episodes=400, seed=0)
    flipped = dataclasses.replace(trials, action=np.append(0, trials.action[1:]))
    assert cg.evaluate(log, [0.0, 1.0], trials=flipped).trials == 400
    with pytest.raises(ValueError, match="could not have taken"):
        cg.evaluate(log, [0.0, 1.0], trials=flipped[:30])


def test_an_unknown_name_and_an_empty_budget_are_refused(log, trials):
    with pytest.raises(ValueError, match="'bolt', which is no target"):
        cg.compare(log, {"bold": TARGET}, trials={"bolt": trials})
    with pytest.raises(ValueError, match="episodes"):
        cg.choose(Gamble(), {"bold": TARGET}, episodes=0)


def test_the_number_of_trials_that_is_needed_gives_the_width_that_was_asked(log):
    report = cg.evaluate(log, TARGET)
    needed = report.trials_needed(half_width=0.15)
    trials = cg.collect(Gamble(), TARGET, episodes=needed, seed=0)
    _, low, high = cg.evaluate(log, TARGET, trials=trials).episode_return
    assert (high - low) / 2 == pytest.approx(0.15, rel=0.25)


def test_a_comparison_says_what_to_run_next(log):
    results = cg.compare(log[:150], {"bold": TARGET, "bolder": [0.1, 0.9], "safe": [1.0, 0.0]})
    assert results.next_trial in ("bold", "bolder") and results.next_trial in str(results)
    assert math.isclose(sum(results.chances.values()), 1) and results.chances["safe"] < 0.2


def wrapped(env=None, target=TARGET):
    env = cg.OffPolicyEvaluationWrapper(env or Gamble(), [0.7, 0.3], target)
    env.reset(seed=0)
    for _ in range(600):
        if any(env.step()[2:4]):
            env.reset()
    return env


def test_the_wrappers_trials_count_until_the_target_changes():
    env = wrapped()
    assert env.trial(episodes=6).trials == 6 and len(env.log()) == 600
    env.target = [0.4, 0.6]
    assert env.estimate().trials == 0


def test_a_target_that_changes_in_place_loses_its_trials():
    probabilities = np.array(TARGET)
    env = wrapped(target=lambda obs: probabilities)
    assert env.trial(episodes=4).trials == 4
    probabilities[:] = 0.6, 0.4
    assert env.estimate().trials == 0


def test_trials_in_ones_own_loop():
    env = wrapped(target=[0.0, 1.0])
    for _ in range(5):
        env.reset(options={"trial": True})
        costs = [env.step()[-1]["cost"] for _ in range(3)]
        assert costs == [1, 1, 1]
    report = env.estimate()
    assert (report.trials, report.steps) == (5, 600)


def test_trials_in_a_vector_environment():
    envs = gym.vector.SyncVectorEnv([lambda: chain(4, max_episode_steps=8)] * 3)
    envs = cg.VectorOffPolicyEvaluationWrapper(envs, [0.5, 0.5], TARGET)
    envs.reset(seed=0)
    for _ in range(200):
        envs.step()
    assert envs.trial(episodes=7).trials == 7
