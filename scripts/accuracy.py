"""How close `evaluate` and the agents come to the truth, and how often intervals cover it.

    python scripts/accuracy.py finite|trained|agents|fitted-q [--only CartPole] [--seeds 3]

Prints the tables of docs/accuracy.md and docs/agents.md. It needs the extra `benchmark`, and
`fitted-q` needs d3rlpy. Trained policies, their logs and their true returns are kept in `--out`.
"""

import argparse
import contextlib
import functools
import importlib.util
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import finite_tasks
import joblib
import numpy as np
import trained_tasks

import coptd_gym as cg
from coptd_gym import exact

AGENTS = (
    "LSCOP COPTD LogCOPTD ETD TD TDRC GTD GTD2 HTD GTD0 "
    "TrueOnlineGTD WISTD TreeBackup VTrace ABTD FullISTD"
)


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    yield from joblib.Parallel(-1, return_as="generator")(
        joblib.delayed(function)(*job) for job in jobs
    )


def show(*cells: str, is_header: bool = False) -> None:
    print(f"| {' | '.join(cells)} |" + f"\n|{' --- |' * len(cells)}" * is_header, flush=True)


def percent(share: float) -> str:
    if not np.isfinite(share):
        return ""
    return "< 0.01%" if share < 1e-4 else f"{share:.1%}" if share >= 1e-3 else f"{share:.2%}"


def errors_of(
    reports: list[cg.Report], quantity: str, true: float, slack: float = 0.0
) -> list[str]:
    """The truth, the RMSE, the finite intervals' coverage and half-width, and a rival's RMSE."""
    value, low, high = np.array([getattr(report, quantity) for report in reports]).T
    rival = [
        each.baselines.get("weighted_per_decision_is", {}).get(quantity, np.nan) for each in reports
    ]
    known = np.isfinite(high)
    rmse = [np.sqrt(np.mean((np.array(each) / true - 1) ** 2)) for each in (value, rival)]
    covers = (low - slack <= true) & (true <= high + slack)
    half = np.mean((high - low)[known]) / 2 / abs(true) if known.any() else np.nan
    return [
        f"{true:.4g}",
        percent(rmse[0]),
        f"{covers[known].sum()} of {known.sum()}",
        percent(half),
        percent(rmse[1]),
    ]


def finite_rows(task: finite_tasks.Task, seeds: int) -> list[list[str]]:
    env = task.make()
    behavior, target = task.policies(env)
    logs = (task.log(env, behavior, seed) for seed in range(task.seeds or seeds))
    reports = [cg.evaluate(log, target, gamma=task.gamma) for log in logs]
    truth = {"average_reward": exact.average_reward(env, target)}
    if reports[0].episode_return is not None:
        truth = {"episode_return": exact.episode_return(env, target)}
    warns = f"{np.mean([bool(each.warnings) for each in reports]):.0%}"
    return [
        [task.name, *errors_of(reports, name, true), warns, str(len(reports))]
        for name, true in truth.items()
    ]


def finite(options: argparse.Namespace) -> None:
    show(
        "task",
        "truth",
        "RMSE",
        "covers",
        "half-width",
        "RMSE of IS",
        "warns",
        "runs",
        is_header=True,
    )
    jobs = (
        (task, options.seeds or 100) for task in finite_tasks.TASKS if options.only in task.name
    )
    for rows in in_parallel(finite_rows, jobs):
        for row in rows:
            show(*row)


def truths(task: trained_tasks.Task, folder: Path) -> list[dict[str, list[float]]]:
    path = folder / f"{task.env}.json"
    if not path.exists():
        model = task.model(folder)
        path.write_text(json.dumps([task.truth(model, noise) for noise in task.targets]))
    found: list[dict[str, list[float]]] = json.loads(path.read_text())
    return found


def prepared(options: argparse.Namespace) -> list[trained_tasks.Task]:
    """The chosen tasks, once their policies are trained and their true returns known."""
    tasks = [task for task in trained_tasks.TASKS if options.only in task.env]
    options.out.mkdir(parents=True, exist_ok=True)
    list(in_parallel(truths, ((task, options.out) for task in tasks[::-1])))
    return tasks


def compared(task: trained_tasks.Task, folder: Path, seed: int) -> cg.Comparison:
    model = task.model(folder)
    targets = {str(noise): task.policy(model, noise) for noise in task.targets}
    return cg.compare(task.log(folder, seed), targets, gamma=trained_tasks.GAMMA, seed=seed)


def trained(options: argparse.Namespace) -> None:
    tasks = prepared(options)
    seeds = {task.env: range(options.seeds or (2 if task.is_large else 3)) for task in tasks}
    results = in_parallel(
        compared, ((task, options.out, seed) for task in tasks for seed in seeds[task.env])
    )
    show(
        "task",
        "noise",
        "return",
        "truth",
        "RMSE",
        "covers",
        "half-width",
        "RMSE of IS",
        "RMSE of linear",
        "warns",
        is_header=True,
    )
    for task in tasks:
        runs = [next(results) for _ in seeds[task.env]]
        for noise, truth in zip(task.targets, truths(task, options.out), strict=True):
            reports = [run[str(noise)] for run in runs]
            for quantity, (true, error) in truth.items():
                linear = [
                    each.methods["linear"][quantity].value if "linear" in each.methods else np.nan
                    for each in reports
                ]
                cells = [
                    *errors_of(reports, quantity, true, 2 * error),
                    percent(np.sqrt(np.mean((np.array(linear) / true - 1) ** 2))),
                ]
                warns = f"{sum(bool(each.warnings) for each in reports)} of {len(reports)}"
                show(
                    task.env,
                    f"{task.behavior} → {noise}",
                    quantity.removesuffix("_return"),
                    *cells,
                    warns,
                )


def agent_errors(task: trained_tasks.Task, folder: Path, index: int, seed: int) -> dict[str, float]:
    """Of each agent's mean value at the start states."""
    target, log = task.policy(task.model(folder), task.targets[index]), task.log(folder, seed)
    true, log = truths(task, folder)[index]["discounted_return"][0], log.for_target(target)
    own = task.run(target, len(log), 10**7 + 100 * seed).for_target(target)

    def error(
        make: Callable[[cg.Features], Any], steps: cg.Transitions, features: Any = None
    ) -> float:
        assert steps.observation_space is not None
        agent = make(features or cg.default_features(steps.observation_space, steps.obs))
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cg.DivergenceError):
            agent.update_many(steps)
            return float(abs(agent.value(steps.obs[steps.first]).mean() / true - 1))
        return np.inf

    return {
        "`TD` on-policy": error(cg.TD, own),
        **{f"`{name}`": error(getattr(cg, name), log) for name in AGENTS.split()},
        **{
            f"`{name}`, λ = 0.8": error(functools.partial(getattr(cg, name), lam=0.8), log)
            for name in ("COPTD", "TD", "TreeBackup", "VTrace", "ABTD")
        },
        "`COPTD` on `Fourier`": error(cg.COPTD, log, cg.Fourier.fit(log.obs)),
        "`COPTD` on `RadialBasis`": error(cg.COPTD, log, cg.RadialBasis.fit(log.obs)),
    }


def agents(options: argparse.Namespace) -> None:
    cases = [(task, index) for task in prepared(options)[:2] for index in range(len(task.targets))]
    seeds = range(options.seeds or 1)
    found = list(
        in_parallel(
            agent_errors,
            ((task, options.out, index, seed) for task, index in cases for seed in seeds),
        )
    )
    show(
        "agent",
        *(f"{task.env} {task.behavior} → {task.targets[index]}" for task, index in cases),
        is_header=True,
    )
    for name in found[0]:
        means = np.reshape([each[name] for each in found], (len(cases), -1)).mean(axis=1)
        show(name, *(f"{each:.0%}" if np.isfinite(each) else "diverged" for each in means))


def fitted_q_row(task: trained_tasks.Task, folder: Path, steps: int) -> list[str]:
    true, began = truths(task, folder)[-1]["discounted_return"][0], time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        value = trained_tasks.fitted_q(task.log(folder, 0), task.model(folder), steps)
    return [
        task.env,
        f"{true:.4g}",
        f"{value:.4g}",
        percent(abs(value / true - 1)),
        f"{time.perf_counter() - began:.0f} s",
    ]


def fitted_q(options: argparse.Namespace) -> None:
    if not importlib.util.find_spec("d3rlpy"):
        raise SystemExit("This baseline needs d3rlpy. Install it first.")
    show("task", "truth", "fitted Q", "error", "time", is_header=True)
    greedy = [task for task in prepared(options) if task.targets[-1] == 0]
    for row in in_parallel(
        fitted_q_row, ((task, options.out, options.fitting_steps) for task in greedy)
    ):
        show(*row)


def main() -> None:
    parts = {"finite": finite, "trained": trained, "agents": agents, "fitted-q": fitted_q}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--only", default="", help="run the tasks whose name holds this")
    parser.add_argument("--seeds", type=int, help="runs of each task")
    parser.add_argument("--fitting-steps", type=int, default=30_000, help="of fitted Q evaluation")
    parser.add_argument("--out", type=Path, default=Path("results/accuracy"))
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
