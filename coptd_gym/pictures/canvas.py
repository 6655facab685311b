"""Frames drawn with Pillow, which takes a millisecond where Matplotlib takes a hundred."""

import functools
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from coptd_gym._core.checks import Array

Box = tuple[int, int, int, int]  # left, top, right, bottom
_GRID = "#dddddd"


class Line(NamedTuple):
    x: Array
    y: Array
    colour: str
    is_dotted: bool = False


@functools.cache
def _glyph(character: str, size: int) -> tuple[Image.Image, int]:
    """A character's mask and width, from the font that Matplotlib ships."""
    spec = importlib.util.find_spec("matplotlib")
    assert spec is not None and spec.origin is not None
    font = _font(Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSansMono.ttf", size)
    mask = Image.new("L", (size, 2 * size))
    ImageDraw.Draw(mask).text((0, 0), character, 255, font)
    return mask, round(font.getlength("0"))


_font = functools.cache(ImageFont.truetype)


@functools.lru_cache(512)
def _written(text: str, size: int) -> Image.Image:
    step = _glyph("0", size)[1]
    mask = Image.new("L", (step * len(text) + 1, 2 * size))
    for place, character in enumerate(text):
        mask.paste(255, (place * step, 0), _glyph(character, size)[0])
    return mask


class Canvas:
    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width, height), "white")
        self._pen = ImageDraw.Draw(self.image)

    def text(
        self, x: int, y: int, text: str, colour: str = "black", size: int = 13, align: float = 0.0
    ) -> None:
        """`align` is the share of the text that lies left of `x`."""
        mask = _written(text, size)
        self.image.paste(colour, (x - int(align * mask.width), y), mask)

    def picture(self, pixels: Array, box: Box) -> None:
        """As large as fits, in the middle of the box."""
        picture, (left, top, right, bottom) = Image.fromarray(pixels), box
        scale = min((right - left) / picture.width, (bottom - top) / picture.height)
        size = max(1, int(picture.width * scale)), max(1, int(picture.height * scale))
        corner = (left + right - size[0]) // 2, (top + bottom - size[1]) // 2
        self.image.paste(picture.resize(size, Image.Resampling.BOX), corner)

    def chart(
        self,
        box: Box,
        title: str,
        label: str,
        lines: Sequence[Line],
        limits: tuple[float, float, bool] | None = None,
    ) -> None:
        """`limits` are the ends of the vertical axis, and whether it is logarithmic."""
        left, top, right, bottom = box[0] + 62, box[1] + 22, box[2] - 24, box[3] - 24
        self.text((left + right) // 2, box[1], title, align=0.5)
        self._pen.rectangle((left, top, right, bottom), outline=_GRID)
        values = np.concatenate([each.y[np.isfinite(each.y)] for each in lines] or [np.empty(0)])
        if not len(values):
            return
        low, high, is_logarithmic = limits or (values.min(), values.max(), False)
        first, last = min(each.x[0] for each in lines), max(each.x[-1] for each in lines)
        warp = np.log if is_logarithmic else np.asarray
        for x, y, colour, is_dotted in lines:
            across = left + (x - first) * (right - left) / ((last - first) or 1)
            up = (warp(np.clip(y, low, high)) - warp(low)) / ((warp(high) - warp(low)) or 1)
            points = np.column_stack([across, bottom - up * (bottom - top)])[np.isfinite(y)]
            if is_dotted:
                for px, py in points[:: 1 + len(points) // 50].tolist():
                    self._pen.rectangle((px - 1, py - 1, px + 1, py + 1), colour)
            elif len(points) > 1:
                self._pen.line(points.ravel().tolist(), colour, 2)
        for height, number in ((top, high), (bottom, low)):
            self.text(left - 4, height - 7, f"{number:.3g}", size=11, align=1)
        for place, text in (
            (left, f"{first:,}"),
            ((left + right) // 2, label),
            (right, f"{last:,}"),
        ):
            self.text(place, bottom + 5, text, size=11, align=0.5)
