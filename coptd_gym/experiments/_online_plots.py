"""Pictures of agents as they learn. Importing this imports Matplotlib."""

import contextlib
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from coptd_gym._checks import Array
from coptd_gym._errors import DivergenceError
from coptd_gym._figures import colour, new_figure
from coptd_gym.experiments._online import OnlineRun
from coptd_gym.experiments._reference import read_many


def ratios_of(agents: dict[str, Any], observations: Any) -> dict[str, Array]:
    """The estimates of those agents that learn a ratio and have not diverged."""
    found = {}
    for name, agent in agents.items():
        if hasattr(agent, "ratio"):
            with contextlib.suppress(DivergenceError):
                found[name] = read_many(agent, "ratio", observations)
    return found


def draw_ratios_by_state(axes: Any, agents: dict[str, Any], truth: Array) -> None:
    states = np.flatnonzero(truth > 0)
    style = {"marker": "o", "markersize": 3} if len(states) <= 30 else {}
    axes.plot(states, truth[states], "k--", label="true", zorder=3, **style)
    for name, ratios in ratios_of(agents, states).items():
        axes.plot(states, ratios, color=colour(list(agents).index(name)), label=name, **style)
    low, high = truth[states].min(), truth[states].max()
    axes.set(xlabel="state", ylabel="ratio $d_π / d_μ$")
    if high > 20 * low:
        axes.set(yscale="log", ylim=(max(low, high * 1e-8) / 4, high * 4))
    else:
        axes.set_ylim(0, 1.5 * high)


def run_figure(result: OnlineRun) -> Figure:
    figure, (left, right) = new_figure(1, 2, (5.6, 3.9))
    for index, (name, curve) in enumerate(result.curves.items()):
        label = f"{name} (diverged)" if curve[-1] == np.inf else name
        left.plot(result.marks, curve, color=colour(index), label=label)
    if result.truth is not None:
        left.axhline(result.truth, color="black", linestyle="--", label=result.truth_name)
    left.set(xlabel="steps", ylabel="estimated value", title=result.problem.name)
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False
    )
    if result.true_ratio is not None:
        draw_ratios_by_state(right, result.agents, result.true_ratio)
        right.set_title("final ratio, against the truth (dashed)")
    else:
        for name, ratios in ratios_of(result.agents, result.sample).items():
            right.ecdf(ratios, color=colour(list(result.agents).index(name)))
        right.set(
            xlabel="ratio $d_π / d_μ$",
            ylabel="share of the behavior's steps below it",
            title="final ratio",
        )
    return figure
