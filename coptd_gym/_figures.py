"""One look for every plot. Importing this imports Matplotlib."""

from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#56B4E9", "#777777", "#5D3A9B", "#8C510A", "#B5A800"),
)


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def new_figure(
    rows: int, columns: int, size: tuple[float, float] = (5.2, 3.7)
) -> tuple[Figure, Any]:
    """A figure that needs no display, and its axes as a flat array. `size` is of one panel."""
    figure = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
    return figure, axes
