import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES
from PIL import Image

import coptd_gym as cg
from coptd_gym.cli import main

CHAIN = "coptd_gym/Chain-v0 --behavior 0.51,0.49 --target 0.49,0.51"


def keys(content):
    if not isinstance(content, dict):
        return set()
    return {(key, *rest) for key, part in content.items() for rest in keys(part) | {()}}


def test_the_main_job(coptd):
    line = f"run {CHAIN} --features constant --ratio-features one-hot --steps 1000000 --seed 0"
    result = coptd(f"{line} --json")
    assert result["reference"]["value"] == pytest.approx(88.0825, abs=1e-4)
    estimates = {name: row["estimate"] for name, row in result["agents"].items()}
    assert abs(estimates["COPTD"] - 88) < 12 and max(estimates["TD"], estimates["ETD"]) < 25
    assert f"{estimates['COPTD']:.4g}" in coptd(f"{line} --plot curves.png")
    assert Image.open("curves.png").width > 1000
    assert keys(json.loads((SAMPLES / "run_output_v1.json").read_text())) <= keys(result)


@pytest.mark.parametrize(
    "line",
    [
        "MountainCar-v0 --target 0.3,0.3,0.4",
        "Acrobot-v1 --target 0.3,0.3,0.4",
        "CartPole-v1 --target 0.45,0.55 --plot curves.png",
        "FrozenLake-v1 --target 0.2,0.3,0.3,0.2 --env-option is_slippery=False",
        "Blackjack-v1 --target 0.6,0.4",
    ],
)
def test_run_needs_only_the_policies(coptd, line):
    agents = coptd(f"run {line} --behavior uniform --steps 1500 --seed 0 --json")["agents"]
    assert len(agents) == 6 and all(np.isfinite(row["estimate"]) for row in agents.values())


def test_monte_carlo_reference_matches_the_exact_one(coptd):
    exact, simulated = (
        coptd(f"run problem.toml --steps 100000 --seed 0 --json {flag}")["reference"]
        for flag in ("", "--monte-carlo")
    )
    assert abs(simulated["value"] - exact["value"]) < 4 * simulated["standard_error"] < 0.5


def test_evaluate_environments_logs_and_several_targets(coptd):
    log = cg.collect("FrozenLake-v1", cg.Uniform(), 20_000, 1)
    log.save("log.npz")
    np.save("target.npy", np.tile([0.1, 0.4, 0.4, 0.1], (16, 1)))
    expected = cg.evaluate(log, [0.1, 0.4, 0.4, 0.1]).to_dict()
    assert coptd("evaluate log.npz --target target.npy --json") == expected
    line = "evaluate FrozenLake-v1 --behavior uniform --target target.npy --steps 20000 --seed 1"
    assert coptd(f"{line} --json") == expected
    assert (
        coptd("evaluate log.npz --target uniform --target target.npy --json")["ranking"][0]
        == "target.npy"
    )
    assert "average reward" in coptd("evaluate problem.toml --plot report.png")
    assert keys(json.loads((SAMPLES / "report_v1.json").read_text())) <= keys(expected)


@pytest.mark.parametrize(
    "source", ["problem.toml", "CartPole-v1 --behavior uniform --target 0.4,0.6"]
)
def test_render(coptd, source):
    coptd(f"render {source} --steps 6 --every 2 --seed 0 --out rollout.gif")
    assert Image.open("rollout.gif").n_frames == 3
    assert coptd(f"render {source} --steps 2 --fps 50") == ""


def test_list(coptd):
    assert "coptd_gym/Baird-v0" in coptd("list") and "lscop" in coptd("list --json")["agents"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run Nowhere-v0 --behavior uniform --target uniform", "Nowhere"),
        ("run CartPole-v1 --behavior uniform", "--target"),
        ("run CartPole-v1 --behavior 1,0 --target uniform", "never does"),
        ("run CartPole-v1 --behavior half --target uniform", "cannot read the policy"),
        ("run CartPole-v1 --behavior nowhere:policy --target uniform", "nowhere"),
        ("run CartPole-v1 --behavior uniform --target math:sqrt", "TypeError"),
        (f"run {CHAIN} --features tile", "'tiles'"),
        (f"run {CHAIN} --steps 0", "steps"),
        (f"run {CHAIN} --steps many", "--steps"),
        (f"run {CHAIN} --plot nowhere/plot.png", "folder"),
        ("evaluate missing.toml", "missing.toml"),
        ("walk", "walk"),
    ],
)
def test_errors_are_one_line(line, message, capsys):
    assert main(line.split()) != 0
    out, err = capsys.readouterr()
    assert out == "" and len(err.splitlines()) == 1 and message in err


def python(code, folder, **environment):
    return subprocess.check_output(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | environment, text=True
    )


def test_import_is_light_and_no_package_of_the_users_shadows_ours(tmp_path):
    for name in ("envs", "agents"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit(1)")
    heavy = "{'numba', 'matplotlib', 'pygame', 'torch', 'scipy.sparse', 'joblib', 'jax', 'polars'}"
    assert (
        python(f"import sys, coptd_gym.cli; print({heavy} & set(sys.modules))", tmp_path)
        == "set()\n"
    )


ONE_STEP = """
import coptd_gym as cg
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    agent = cg.TD(cg.Constant(), alpha=0.5)
    agent.update(cg.Transition(0, 0, 1.0, 0, True, False, 1.0))
    print(agent.value(0), len(compiled.buffer) > 0)
"""


def test_a_second_run_compiles_nothing(tmp_path):
    python(ONE_STEP, tmp_path)
    assert python(ONE_STEP, tmp_path) == "0.5 False\n"


@pytest.mark.slow
def test_works_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(
        Path(cg.__file__).parent,
        tmp_path / "coptd_gym",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for package in tmp_path.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()  # a file where the folder would go stops root too
    blocked = str(tmp_path / "coptd_gym" / "__pycache__")
    assert (
        python(ONE_STEP, tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=blocked)
        == "0.5 True\n"
    )
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [
        ("stable_baselines3", "evaluate CartPole-v1 --behavior uniform --target model.zip", "sb3"),
        ("minari", "evaluate minari:some/data-v0 --target uniform", "minari"),
        ("distributed", "sweep problem.toml td --out out --scheduler tcp://127.0.0.1:1", "dask"),
    ],
)
def test_a_missing_extra_says_what_to_install(coptd, capsys, monkeypatch, module, line, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(line.split()) == 1
    assert f'pip install ".[{extra}]"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "sample"),
    [
        ("evaluate problem.toml --target uniform --target 0.4,0.6 --seed 0", "comparison"),
        ("sweep problem.toml td --seeds 2 --workers 1 --out out", "sweep_output"),
    ],
)
def test_json_keeps_its_version_1_keys(coptd, line, sample):
    released = json.loads((SAMPLES / f"{sample}_v1.json").read_text())
    assert keys(released) <= keys(coptd(f"{line} --json"))


def test_run_shows_the_live_estimate_as_it_goes(capsys):
    assert (
        main(
            [
                "run",
                *CHAIN.split(),
                "--env-option",
                "n_states=6",
                "--agent",
                "none",
                "--steps",
                "5000",
                "--seed",
                "0",
            ]
        )
        == 0
    )
    out, progress = capsys.readouterr()
    assert progress.count("Better?") == 10 and "Step 5,000. The target's average reward" in progress
    assert "Is it better" in out and "agent" not in out
