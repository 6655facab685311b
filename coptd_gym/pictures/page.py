"""Reports as HTML: one web page that needs no other file, and the boxes that a notebook shows."""

import base64
import html
import io
from typing import Any, NamedTuple

from coptd_gym._core.tables import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2.2rem } h3 { font-size: 1rem }
.warnings { background: #fff7df; padding: .7rem 1rem .7rem 2rem }
.scroll { overflow-x: auto } img { width: 100%; min-width: 44rem }
footer, caption { color: #59636e }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
caption { text-align: left; padding-bottom: .4rem } footer { margin-top: 2rem; font-size: .9rem }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #dde1e6 }
table { font-size: .9rem; overflow-wrap: normal } td:first-child { min-width: 9rem }
"""

_FOOTER = (
    "The target is the policy being judged, and the behavior is the one that made the log. The "
    "target was never run. Brackets hold intervals, and “unknown” means that the log cannot "
    "say. Rows in parentheses are for comparison; IS is importance sampling."
)
_SHADES = {"yes": ("#009e73", "#e9f7f2"), "no": ("#d55e00", "#fdf0e7")}


class Section(NamedTuple):
    """A table with its figure. The lists, by their titles, are "Warnings" and what follows."""

    title: str
    table: Table
    figure: Any
    lists: dict[str, list[str]]


def verdict_box(answer: str, sentence: str) -> str:
    """Its style is inline, since a notebook has none of the page's."""
    border, background = _SHADES.get(answer, ("#777", "#f3f4f6"))
    style = (
        f"border-left: 6px solid {border}; background: {background}; color: #1c2430; "
        "padding: .7rem 1rem; margin: .6rem 0; font-size: 1.1rem"
    )
    return f'<p class="verdict" style="{style}">{html.escape(sentence)}</p>'


def page(question: str, boxes: str, sections: list[Section]) -> str:
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Off-policy evaluation</title><style>{_STYLE}</style></head><body>"
        f"<h1>{question}</h1>{boxes}{''.join(map(_section, sections))}"
        f"<footer>{_FOOTER}</footer></body></html>"
    )


def _section(section: Section) -> str:
    picture = io.BytesIO()
    section.figure.savefig(picture, format="png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    lists = {title: _listed(title, lines) for title, lines in section.lists.items()}
    return (
        f"<h2>{html.escape(section.title)}</h2>{lists.pop('Warnings', '')}"
        f'<div class="scroll">{section.table._replace(remarks=()).html()}</div>'
        f'<p class="scroll"><img alt="The estimates and their intervals" src="{source}"></p>'
        + "".join(lists.values())
    )


def _listed(title: str, lines: list[str]) -> str:
    items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
    return f'<h3>{title}</h3><ul class="{title.lower()}">{items}</ul>' if items else ""
