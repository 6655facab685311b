"""Pictures of reports."""

import math
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from coptd_gym._figures import colour, new_figure
from coptd_gym._storage import PathLike
from coptd_gym.evaluation.data import Estimate, readable
from coptd_gym.evaluation.results._report import Report


def saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        figure.savefig(path)
    return figure


def _draw_rows(axes: Any, title: str, rows: Mapping[str, Estimate | float]) -> None:
    for place, row in enumerate(rows.values()):
        known = math.isfinite(row.high if isinstance(row, Estimate) else row)
        if not known:
            axes.text(
                0.5,
                place,
                "unknown",
                ha="center",
                va="center",
                transform=axes.get_yaxis_transform(),
            )
        elif isinstance(row, Estimate):
            axes.errorbar(
                row.value, place, xerr=row.high - row.value, fmt="o", capsize=4, color=colour(0)
            )
        else:
            axes.plot(row, place, "D", color=colour(6), markersize=4)
    axes.locator_params(axis="x", nbins=4)
    axes.set_yticks(range(len(rows)), [str(name) for name in rows])
    axes.set(title=f"{readable(title)} (95% interval)", ylim=(len(rows) - 0.5, -0.5))


def report_figure(report: Report) -> Figure:
    estimates = report._estimates()
    figure, panels = new_figure((len(estimates) + 1) // 2, 2, (5.4, 3.2))
    for axes, (quantity, estimate) in zip(panels, estimates.items(), strict=False):
        others = {
            readable(name): values[quantity]
            for name, values in report.baselines.items()
            if quantity in values
        }
        _draw_rows(axes, quantity, {"target": estimate, **others})
    visits, axes = report._visits, panels[-1]
    axes.stairs(
        visits.behavior, visits.edges, fill=True, color=colour(6), alpha=0.4, label="behavior"
    )
    axes.stairs(
        visits.target, visits.edges, color=colour(0), linewidth=1.8, label="target (estimated)"
    )
    axes.set(title="where each policy goes", xlabel=visits.label, ylabel="share of steps")
    axes.locator_params(axis="x", integer=visits.label == "state")
    axes.legend(frameon=False)
    return figure


def comparison_figure(reports: Mapping[str, Report]) -> Figure:
    quantities = list(next(iter(reports.values()))._estimates())
    figure, panels = new_figure(1, len(quantities), (4.2, 1.4 + 0.4 * len(reports)))
    for axes, quantity in zip(panels, quantities, strict=True):
        _draw_rows(
            axes, quantity, {name: each._estimates()[quantity] for name, each in reports.items()}
        )
    return figure
