"""One look for every plot. Matplotlib is imported when the first one is drawn."""

import contextlib
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coptd_gym._core.storage import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(
    rows: int, columns: int, size: tuple[float, float] = (5.2, 3.7)
) -> tuple["Figure", Any]:
    """A figure that needs no display, and its axes as a flat array. `size` is of one panel."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
    return figure, axes


def literal(name: object) -> str:
    """A user's name as Matplotlib must be given it: no mathematics, no hidden label, no blank."""
    text = "".join(
        each if _family_for(each) is not None else each.encode("unicode_escape").decode()
        for each in str(name)
    )
    # A legend skips labels that start with an underscore, but not behind a space of no width.
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


@functools.cache
def _family_for(character: str) -> str | None:
    """An installed font that has the character: "" for the default one, and None if none has."""
    from matplotlib import font_manager

    default = font_manager.findfont(font_manager.FontProperties())
    if character.isprintable() and font_manager.get_font(default).get_char_index(ord(character)):
        return ""
    for font in font_manager.fontManager.ttflist if character.isprintable() else ():
        is_plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        with contextlib.suppress(RuntimeError, OSError):
            if is_plain and font_manager.get_font(font.fname).get_char_index(ord(character)):
                return str(font.name)
    return None


def saved(figure: "Figure", path: PathLike | None) -> "Figure":
    """The figure, with fonts for all its text, and written atomically if there is a path."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if others := {_family_for(each) or "" for each in text.get_text()} - {""}:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(others)])
    if path is not None:
        if not Path(path).suffix:
            path = Path(path).with_suffix(".png")
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower())
    return figure
