"""The scripts in examples/, at a small size."""

import runpy
from pathlib import Path

import pytest
from helpers import ROOT, covers
from PIL import Image

import coptd_gym as cg


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


def test_treatment_rule(example):
    well, truth = 0.5, 0
    for _ in range(5):
        well = 0.9 * well + 0.6 * (1 - well)
        truth += well
    report = example("treatment_rule")(patients=1500)
    assert covers(report.episode_return, truth, 0.2) and report.is_better == "yes"


def test_chain(example):
    values = example("chain")(steps=500_000, frames=2)
    assert values["COP-TD"] > 60 > 30 > max(values["TD"], values["ETD"])
    assert Image.open("rollout.gif").n_frames == 2


def test_own_agent(example):
    own, built_in = example("own_agent")(steps=10_000)
    assert 0.05 < own < 0.6 and 0.05 < built_in < 0.6


@pytest.mark.slow
def test_live_estimate(example):
    truth = cg.exact.discounted_return("FrozenLake-v1", [0.1, 0.4, 0.4, 0.1])
    assert covers(example("live_estimate")(updates=60).discounted_return, truth, 0.015)


@pytest.mark.extras
def test_choose_checkpoint(example):
    results = example("choose_checkpoint")(training_steps=1024, logged_steps=6000)
    assert results.ranking[-1] == "cartpole_1024.zip" and len(results) == 3


@pytest.mark.slow
def test_greenhouse(example):
    results = example("greenhouse")(days=40, episodes=4)
    best = results[results.ranking[0]]
    assert results.ranking[0].startswith("warm days") and best.is_better == "yes"
    assert "energy" in best.outcomes and "warm days" in Path("greenhouse.html").read_text("utf-8")


@pytest.mark.extras
def test_vector_dqn(example):
    results = example("vector_dqn")(steps=4000)
    assert len(results) == 8 and Path("best_model.pt").exists() and list(Path("runs").iterdir())
    assert 8 < results[results.ranking[0]].episode_return.value <= 500


@pytest.mark.extras
def test_sac(example):
    results = example("sac")(steps=1200)
    assert sum(each.trials for each in results.values()) >= 2 and len(results) == 4
    assert Path("best/best_model.zip").exists()
