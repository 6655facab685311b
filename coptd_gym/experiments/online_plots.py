"""The figure of a run of agents."""

from pathlib import Path
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.experiments.online import OnlineRun
from coptd_gym.experiments.scoring import ratio_range, ratios_of
from coptd_gym.pictures.colours import BEHAVIOR, agent_styles
from coptd_gym.pictures.figures import literal, new_figure, saved
from coptd_gym.reports.report import Report


def _draw_ratios_by_state(axes: Any, agents: dict[str, Any], truth: Array) -> None:
    states = np.flatnonzero(truth > 0)
    style = {"marker": "o", "markersize": 3} if len(states) <= 30 else {}
    axes.plot(states, truth[states], "k--", zorder=3, **style)
    for name, ratios in ratios_of(agents, states).items():
        axes.plot(states, ratios, **agent_styles(agents)[name]._asdict(), **style)
    low, high, is_logarithmic = ratio_range(truth)
    axes.set(
        xlabel="state",
        ylabel="state ratio $d_π / d_μ$",
        yscale="log" if is_logarithmic else "linear",
        ylim=(low, high),
    )


def _draw_report(axes: Any, report: Report) -> None:
    estimate = report.estimates[report.details.judged_by]
    behavior = report.behavior_value(report.details.judged_by)
    if np.isfinite(estimate.high):
        whiskers = [[estimate.value - estimate.low], [estimate.high - estimate.value]]
        axes.errorbar(1, estimate.value, whiskers, fmt="o", capsize=4, color="black")
    else:
        axes.text(1, behavior, "unknown", ha="center")
    axes.plot(0, behavior, "D", color=BEHAVIOR)
    axes.set_xticks([0, 1], ["behavior", "target"])
    axes.set(
        title="report (95% interval)",
        ylabel=report.details.judged_by.replace("_", " "),
        xlim=(-0.6, 1.6),
    )


def plot_run(result: OnlineRun, report: Report | None, path: Path) -> None:
    styles = agent_styles(result.agents)
    figure, (left, right, *rest) = new_figure(1, 3 if report else 2, (4.4, 3.9))
    if report:
        _draw_report(rest[0], report)
        rest[0].get_gridspec().set_width_ratios([2, 2, 1])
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
