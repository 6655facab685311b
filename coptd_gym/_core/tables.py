"""Tables with remarks under them, as text and as HTML."""

import html
import io
import textwrap
from typing import NamedTuple

_WIDTH = 100


def _printable(text: str) -> str:
    """A name with a control character in it must not steer the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    remarks: tuple[str, ...] = ()

    def text(self) -> str:
        from rich import box, console, table

        grid = table.Table(*self.header, box=box.MARKDOWN, show_edge=False, pad_edge=False)
        for row in self.rows:
            grid.add_row(*map(_printable, row))
        out = io.StringIO()
        console.Console(
            file=out,
            width=400,
            markup=False,
            emoji=False,
            highlight=False,
            color_system=None,
            force_jupyter=False,
        ).print(grid)
        lines = [_printable(self.title), "", *map(str.rstrip, out.getvalue().splitlines())]
        remarks = [
            textwrap.fill(_printable(each), _WIDTH, subsequent_indent="  ") for each in self.remarks
        ]
        return "\n".join([*lines, "", *remarks] if remarks else lines)

    def html(self) -> str:
        def tagged(tag: str, texts: list[str] | tuple[str, ...]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows)
        head = f"{tagged('caption', [self.title])}<tr>{tagged('th', self.header)}</tr>"
        return f"<table>{head}{body}</table>{tagged('p', self.remarks)}"
