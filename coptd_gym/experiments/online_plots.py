"""The figure of a run of agents."""

from pathlib import Path
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.agents.reading import ratios_of
from coptd_gym.experiments.online import OnlineRun
from coptd_gym.pictures.colours import BEHAVIOR, TARGET, agent_styles
from coptd_gym.pictures.estimates import ratio_range
from coptd_gym.pictures.figures import literal, new_figure, saved
from coptd_gym.reports.estimates import readable
from coptd_gym.reports.readings import Reading, known_readings


def _draw_ratios_by_state(axes: Any, agents: dict[str, Any], truth: Array) -> None:
    states = np.flatnonzero(truth > 0)
    style = {"marker": "o", "markersize": 3} if len(states) <= 30 else {}
    axes.plot(states, truth[states], "k--", zorder=3, **style)
    styles = agent_styles(agents)
    for name, ratios in ratios_of(agents, states).items():
        axes.plot(states, ratios, **styles[name]._asdict(), **style)
    low, high, is_logarithmic = ratio_range(truth)
    axes.set(
        xlabel="state",
        ylabel="state ratio $d_π / d_μ$",
        yscale="log" if is_logarithmic else "linear",
        ylim=(low, high),
    )


def _draw_readings(axes: Any, readings: list[Reading]) -> None:
    quantity, known = known_readings(readings)
    steps = [each.step for each in known]
    value, low, high = np.array([each.target[quantity] for each in known]).T
    behavior = [each.behavior[quantity] for each in known]
    axes.errorbar(
        steps, value, [value - low, high - value], fmt="o-", capsize=3, color=TARGET, label="target"
    )
    axes.plot(steps, behavior, "D-", color=BEHAVIOR, label="behavior")
    axes.legend(frameon=False)
    axes.set(
        title=f"live estimate ({readings[-1].confidence})",
        xlabel="steps",
        ylabel=readable(quantity),
    )


def plot_run(result: OnlineRun, path: Path) -> None:
    styles = agent_styles(result.agents)
    has_estimate = (
        bool(result.readings) and result.readings[-1].judged_by in result.readings[-1].target
    )
    figure, (left, right, *rest) = new_figure(1, 2 + has_estimate, (4.2, 3.9))
    if has_estimate:
        _draw_readings(rest[0], result.readings)
    for name, curve in result.curves.items():
        label = f"{name} (diverged)" if curve[-1] == np.inf else name
        left.plot(result.marks, curve, label=literal(label), **styles[name]._asdict())
    if result.truth is not None:
        left.axhline(result.truth, color="black", linestyle="--", label=result.truth_name)
    left.set(xlabel="steps", ylabel="estimated value", title=literal(result.problem.name))
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False
    )
    if result.true_ratio is not None:
        _draw_ratios_by_state(right, result.agents, result.true_ratio)
        right.set_title("final state ratio (dashed: true)")
    else:
        for name, ratios in ratios_of(result.agents, result.sample).items():
            right.ecdf(ratios, **styles[name]._asdict())
        right.set(
            xlabel="state ratio $d_π / d_μ$",
            ylabel="share of the behavior's steps below it",
            title="final state ratio",
        )
    saved(figure, path)
