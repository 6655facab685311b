"""Trials and outcomes on the command line."""

from pathlib import Path

from tiny_tasks import Gamble, gamble_truth

import coptd_gym as cg

CHAIN = "coptd_gym/Chain-v0 --env-option n_states=6 --env-option max_episode_steps=30"


def test_choose_runs_candidates_and_saves_each_episode(coptd):
    line = f"choose {CHAIN} --target 0.8,0.2 --target 0.2,0.8 --seed 0 --save-trials kept --json"
    results = coptd(line)
    assert results["best"] == ["0.2,0.8"]
    saved = [cg.Transitions.load(each) for each in Path("kept").iterdir()]
    assert 4 <= len(saved) < 20 and {len(each) for each in saved} == {30}


def test_evaluate_takes_trials_and_outcomes_from_tables(coptd):
    for name, policy, count in (("log", [0.6, 0.4], 500), ("trials", [0.2, 0.8], 8)):
        log = cg.collect(Gamble(), policy, episodes=count, seed=0, outcomes=["cost"])
        log.to_frame().rename({"outcome.cost": "cost"}).write_csv(f"{name}.csv")
    report = coptd("evaluate log.csv --target 0.2,0.8 --trials trials.csv --outcome cost --json")
    cost = report["outcomes"]["cost"]
    assert report["trials"] == 8 and cost["low"] < gamble_truth(0.8)["cost"] < cost["high"]


def test_run_can_leave_out_the_report(coptd):
    line = f"run {CHAIN} --behavior uniform --target 0.4,0.6 --steps 600 --agent td"
    assert "better" in coptd(line) and "better" not in coptd(f"{line} --no-report")
