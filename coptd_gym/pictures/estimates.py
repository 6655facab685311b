"""The figure of a report: estimates with their intervals, and where each policy goes."""

import itertools
import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.pictures.colours import BEHAVIOR, TARGET
from coptd_gym.pictures.figures import literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# These are Okabe and Ito's, which readers with a colour deficiency can tell apart.
_CANDIDATE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


class Mark(NamedTuple):
    """One row of a panel. Without an `interval` it is drawn as a point."""

    label: str
    value: float
    colour: str
    interval: tuple[float, float] | None = None
    sets_scale: bool = True

    @property
    def is_known(self) -> bool:
        return all(map(math.isfinite, (self.value, *(self.interval or ()))))


class Panel(NamedTuple):
    title: str
    marks: list[Mark]
    shows_zero: bool = False


class Visits(NamedTuple):
    """Each policy's share of steps in the bins between `edges`, which may have `names`."""

    label: str
    edges: Array
    behavior: Array
    target: Array
    names: tuple[str, ...]


def estimates_figure(
    verdict: str, panels: list[Panel], visits: Visits | None, name: str = "target"
) -> "Figure":
    """The first panel spans the top, under the verdict. The others share the row below it."""
    lead, *others = panels
    count = len(others) + (visits is not None)
    heights = [0.9 + 0.28 * max(len(each.marks) for each in row) for row in ([lead], others)]
    heights[1] = max(heights[1], 2.6)
    width = max(7.5, 4.3 * count)
    figure, axes = new_figure(2, count, (width / count, (sum(heights) + 0.6) / 2))
    grid = axes[0].get_gridspec()
    grid.set_height_ratios(heights)
    axes[0].set_subplotspec(grid[0, :])
    for unused in axes[1:count]:
        unused.remove()
    for each, panel in zip([axes[0], *axes[count:]], panels, strict=False):
        draw_panel(each, panel)
    if visits is not None:
        _draw_visits(axes[-1], visits, name)
    lines = textwrap.wrap(verdict, int(9 * width))
    figure.suptitle("\n".join(map(literal, lines)), fontsize=13, fontweight="bold")
    return figure


def returns_figure(targets: dict[str, Array], behavior: Array) -> "Figure":
    """Cumulative distributions, which show the bad episodes at a glance and need no bins."""
    figure, (axes,) = new_figure(1, 1, (8.6, 3.4))
    colours = [TARGET] if len(targets) == 1 else itertools.cycle(_CANDIDATE_COLOURS)
    curves = [
        (name, each, colour) for (name, each), colour in zip(targets.items(), colours, strict=False)
    ]
    if len(behavior):
        curves.append(("behavior (logged)", behavior, BEHAVIOR))
    low = min(np.quantile(each, 0.002) for _, each, _ in curves)
    high = max(np.quantile(each, 0.998) for _, each, _ in curves)
    margin = 0.04 * (high - low) or 1.0
    x = np.linspace(low - margin, high + margin, 600)
    for name, returns, colour in curves:
        shares = 100 * np.searchsorted(np.sort(returns), x) / len(returns)
        axes.plot(
            x, shares, "--" if returns is behavior else "-", color=colour, label=literal(name)
        )
    axes.set(
        title="how single episodes turn out",
        xlabel="episode return",
        ylabel="episodes that return less (%)",
    )
    figure.legend(frameon=False, loc="outside right upper")
    return figure


def draw_panel(axes: Any, panel: Panel) -> None:
    """Values beyond the scale are marked at its edge, so that they cannot squash the rest."""
    low, high = _scale(panel)
    for place, mark in enumerate(panel.marks):
        if not mark.is_known:
            axes.text((low + high) / 2, place, "unknown", color=BEHAVIOR, ha="center", va="center")
            continue
        if mark.interval:
            axes.plot(mark.interval, [place, place], "|-", color=mark.colour, linewidth=2)
        if low <= mark.value <= high:
            axes.plot(mark.value, place, "o" if mark.interval else "D", color=mark.colour, ms=5)
            continue
        edge, marker, side = (low, "<", "left") if mark.value < low else (high, ">", "right")
        axes.plot(edge, place, marker, color=mark.colour, clip_on=False)
        axes.text(edge, place, f"   {mark.value:.3g}   ", color=mark.colour, ha=side, va="center")
    if panel.shows_zero:
        axes.axvline(0, color=BEHAVIOR, linestyle="--")
    axes.locator_params(axis="x", nbins=5)
    axes.set_yticks(range(len(panel.marks)), [literal(each.label) for each in panel.marks])
    axes.set(title=panel.title, xlim=(low, high), ylim=(len(panel.marks) - 0.5, -0.5))


def _scale(panel: Panel) -> tuple[float, float]:
    known = [each for each in panel.marks if each.sets_scale and each.is_known]
    ends = [end for each in known for end in (each.value, *(each.interval or ()))]
    ends += [0.0] * (panel.shows_zero or not ends)
    low, high = min(ends), max(ends)
    margin = max(0.25 * (high - low), 1e-3 * abs(high)) or 1.0
    return low - margin, high + margin


def _draw_visits(axes: Any, visits: Visits, name: str) -> None:
    axes.stairs(
        visits.behavior, visits.edges, fill=True, color=BEHAVIOR, alpha=0.4, label="behavior"
    )
    axes.stairs(
        visits.target, visits.edges, color=TARGET, lw=1.8, label=literal(f"{name} (estimated)")
    )
    axes.set(title="where each policy goes", xlabel=literal(visits.label), ylabel="share of steps")
    axes.locator_params(axis="x", integer=visits.label == "state", nbins=6)
    axes.margins(y=0.35)
    if visits.names:
        axes.set_xticks(range(len(visits.names)), [literal(each) for each in visits.names])
    axes.legend(frameon=False)


def ratio_range(truth: Array) -> tuple[float, float, bool]:
    """The ends of an axis for estimates of these state ratios, and whether it is logarithmic."""
    low, high = truth[truth > 0].min(), truth.max()
    return (
        (max(low, high * 1e-8) / 4, high * 4, True) if high > 20 * low else (0, 1.5 * high, False)
    )
