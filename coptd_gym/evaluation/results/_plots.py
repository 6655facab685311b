"""Pictures of reports. Importing this imports Matplotlib."""

import math
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from coptd_gym._colours import colour
from coptd_gym._figures import literal, new_figure
from coptd_gym.evaluation.data import Estimate, readable
from coptd_gym.evaluation.results._report import Report

_Row = tuple[str, Estimate | float, str]  # a label, its number and its colour
_TARGET, _METHOD, _OTHER = colour(0), colour(5), colour(6)


def _draw_rows(axes: Any, title: str, rows: list[_Row]) -> None:
    """Importance sampling can be off by any amount, so far baselines are written, not drawn."""
    ends = [
        end
        for _, row, _ in rows
        if isinstance(row, Estimate)
        for end in row
        if math.isfinite(row.high)
    ]
    ends += [row for label, row, _ in rows if label == "behavior" and not isinstance(row, Estimate)]
    reach = 3 * (max(ends) - min(ends)) if ends else math.inf
    for place, (_, row, shade) in enumerate(rows):
        if isinstance(row, Estimate) and math.isfinite(row.high):
            whiskers = [[row.value - row.low], [row.high - row.value]]
            axes.errorbar(
                row.value,
                place,
                xerr=whiskers,
                fmt="o",
                capsize=4 * (row.high > row.low),
                color=shade,
            )
        elif (
            not isinstance(row, Estimate)
            and min(ends, default=0) - reach <= row <= max(ends, default=0) + reach
        ):
            axes.plot(row, place, "D", color=shade, markersize=4)
        else:
            text = (
                "unknown"
                if isinstance(row, Estimate) or math.isnan(row)
                else f"{row:.3g}, off the scale"
            )
            axes.text(
                0.5,
                place,
                text,
                color=_OTHER,
                ha="center",
                va="center",
                transform=axes.get_yaxis_transform(),
            )
    axes.locator_params(axis="x", nbins=4)
    axes.set_yticks(range(len(rows)), [literal(label) for label, _, _ in rows])
    axes.set(title=title, ylim=(len(rows) - 0.5, -0.5))


def _telling(report: Report) -> list[str]:
    """The quantities that could differ between policies, less those that only repeat another."""
    estimates = report._estimates()
    if len(set(estimates.values())) == 1:
        return [report._judged_by]
    return [name for name in estimates if name not in report._constant] or list(estimates)


def report_figure(report: Report) -> Figure:
    quantities, visits = _telling(report), report._visits
    shows_visits = len(visits.behavior) > 1 and report.episodes < report.steps
    count = len(quantities) + 1 + shows_visits
    columns = 3 if count in (3, 5) else 2
    figure, panels = new_figure(math.ceil(count / columns), columns, (5.0, 3.2))
    for axes, quantity in zip(panels, quantities, strict=False):
        rows: list[_Row] = [("target", report._estimates()[quantity], _TARGET)]
        if len(report.methods) > 1:
            rows += [
                (f"{name} method", each[quantity], _METHOD) for name, each in report.methods.items()
            ]
        rows += [
            (readable(name), each[quantity], _OTHER)
            for name, each in report.baselines.items()
            if quantity in each
        ]
        _draw_rows(axes, f"{readable(quantity)} (95% interval)", rows)
    _draw_check(panels[len(quantities)], report)
    if shows_visits:
        axes = panels[count - 1]
        axes.stairs(
            visits.behavior, visits.edges, fill=True, color=_OTHER, alpha=0.4, label="behavior"
        )
        axes.stairs(
            visits.target, visits.edges, color=_TARGET, linewidth=1.8, label="target (estimated)"
        )
        axes.set(
            title="where each policy goes", xlabel=literal(visits.label), ylabel="share of steps"
        )
        axes.locator_params(axis="x", integer=visits.label == "state", nbins=6)
        if visits.names:
            axes.set_xticks(range(len(visits.names)), [literal(name) for name in visits.names])
        axes.legend(frameon=False)
    for axes in panels[count:]:
        axes.remove()
    return figure


def _draw_check(axes: Any, report: Report) -> None:
    quantity, predicted, logged = report.behavior_check
    rows: list[_Row] = [
        ("logged", logged, _OTHER),
        ("predicted", Estimate(predicted, predicted, predicted), _TARGET),
    ]
    _draw_rows(axes, f"check: the behavior's {readable(quantity)}", rows)
    axes.margins(x=0.3)


def comparison_figure(reports: Mapping[str, Report]) -> Figure:
    best = next(iter(reports.values()))
    quantities = _telling(best)
    figure, panels = new_figure(1, len(quantities), (4.6, 1.8 + 0.4 * len(reports)))
    for axes, quantity in zip(panels, quantities, strict=True):
        rows: list[_Row] = [
            (name, each._estimates()[quantity], _TARGET) for name, each in reports.items()
        ]
        # As the gains count it, which is past any time limit for the discounted return.
        rows.append(("behavior", best._errors[quantity].value - best.gains[quantity].value, _OTHER))
        _draw_rows(axes, f"{readable(quantity)} (95% interval)", rows)
    return figure
