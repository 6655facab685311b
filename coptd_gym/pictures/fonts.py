"""Finding a font for each character of a user's text."""

import contextlib
import functools
import importlib.util
from pathlib import Path
from typing import NamedTuple


class Font(NamedTuple):
    family: str  # It is empty for the default font.
    path: str


@functools.cache
def default_font() -> Font:
    """The font that Matplotlib ships, found without the time that importing it takes."""
    spec = importlib.util.find_spec("matplotlib")
    assert spec is not None and spec.origin is not None
    return Font("", str(Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"))


@functools.cache
def font_for(character: str) -> Font | None:
    """An installed font that has the character, or None."""
    if not character.isprintable():
        return None
    if character.isascii():
        return default_font()
    from matplotlib import font_manager

    plain = [
        Font(str(each.name), each.fname)
        for each in font_manager.fontManager.ttflist
        if each.style == "normal" and each.weight == 400 and "Last Resort" not in each.name
    ]
    for font in (default_font(), *plain):
        with contextlib.suppress(RuntimeError, OSError):
            if font_manager.get_font(font.path).get_char_index(ord(character)):
                return font
    return None


def drawable(name: object) -> str:
    """The text, with an escape code in place of each character that no installed font has."""
    return "".join(
        each if font_for(each) else each.encode("unicode_escape").decode() for each in str(name)
    )
