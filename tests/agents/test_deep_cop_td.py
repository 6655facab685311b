"""The neural agent."""

import numpy as np
import pytest
from helpers import SAMPLES, chain, covers, fed, run
from tiny_tasks import Lamp, naming

import coptd_gym as cg
from coptd_gym.evaluation.methods.neural import learning

TARGET = naming("vector", 0.9)


@pytest.fixture(scope="module")
def log():
    return cg.collect(Lamp("vector"), cg.Uniform(), 2500, 0).for_target(TARGET)


@pytest.fixture(scope="module")
def agent(log):
    agent = cg.DeepCOPTD(TARGET, gamma=0.5, seed=1)
    agent.update_many(log)
    return agent


@pytest.fixture(scope="module")
def report(agent):
    return agent.estimate()


def test_the_estimate_against_a_closed_form(report):
    assert covers(report.episode_return, 4.5, 1.5) and covers(report.discounted_return, 1.8, 0.6)
    assert report.baselines["fitted_q"]["discounted_return"] == pytest.approx(1.8, rel=0.1)


def test_it_resumes_with_the_same_report(log, report, tmp_path):
    first = fed(cg.DeepCOPTD(TARGET, gamma=0.5, seed=1), log[:1000])
    first.save(tmp_path / "deep.npz")
    resumed = cg.load(tmp_path / "deep.npz", target=TARGET)
    resumed.update_many(log[1000:])
    assert resumed.estimate() == report


@pytest.mark.parametrize("name", ["DeepCOPTD", "COPTD"])
def test_the_second_checkpoint_format_opens(name):
    agent = cg.load(SAMPLES / f"checkpoint_v2_{name}.npz")
    assert (type(agent).__name__, agent.steps, agent.gamma) == (name, 200, 0.9)
    if name == "COPTD":
        assert agent.estimate().steps == 200


@pytest.mark.slow
def test_the_ratio_and_the_values_in_a_wrapper():
    task, target, agent = chain(5, max_episode_steps=20), [0.3, 0.7], cg.DeepCOPTD(gamma=0.8)
    run(cg.OffPolicyEvaluationWrapper(task, [0.5, 0.5], target, {"deep": agent}), 10_000)
    states = np.arange(5)
    assert agent.value(states) == pytest.approx(cg.exact.state_values(task, target, 0.8), rel=0.1)
    assert agent.ratio(states) == pytest.approx(
        cg.exact.true_ratio(task, [0.5, 0.5], target), abs=0.3
    )


@pytest.mark.slow
def test_it_is_an_agent_like_the_others():
    assert "is_repeatable" in cg.check_agent(cg.DeepCOPTD)


def test_a_network_that_diverges_is_set_aside(agent, monkeypatch):
    monkeypatch.setattr(learning, "_RATE", np.inf)
    report = agent.estimate()
    assert str(report.episode_return) == "unknown" and "diverged" in report.warnings[0]


def test_a_bad_step_changes_nothing(log):
    agent = fed(cg.DeepCOPTD(), log[:3])
    for change in ({"reward": np.nan}, {"obs": np.zeros(3)}, {"rho": -1.0}):
        with pytest.raises(ValueError):
            agent.update(log[3]._replace(**change))
    assert agent.steps == 3
