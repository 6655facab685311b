"""The ways to pictures, which import their libraries only when they are taken."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

from coptd_gym.evaluation import Report
from coptd_gym.experiments._online import OnlineRun
from coptd_gym.experiments._problem import Problem


def plot_run(result: OnlineRun, report: Report | None, path: Path) -> None:
    from coptd_gym._figures import saved
    from coptd_gym.experiments._online_plots import run_figure

    saved(run_figure(result, report), path)


def rollout_frames(
    problem: Problem, agents: dict[str, Any], seed: int, every: int, side_by_side: bool
) -> Generator[Any, None, None]:
    from coptd_gym.experiments._rollout import frames

    return frames(problem, agents, seed, every, side_by_side)
