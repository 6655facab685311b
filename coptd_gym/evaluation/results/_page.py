"""Reports as one web page that needs no other file. Importing this imports Matplotlib."""

import base64
import html
import io
from collections.abc import Iterable, Mapping

from coptd_gym.evaluation.results._report import Report
from coptd_gym.evaluation.results._shown import Shown

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2.2rem } h3 { font-size: 1rem }
.verdict { border-left: 6px solid #777; background: #f3f4f6; padding: .7rem 1rem; margin: .6rem 0;
           font-size: 1.1rem }
.yes { border-color: #009e73; background: #e9f7f2 }
.no { border-color: #d55e00; background: #fdf0e7 }
.warnings { background: #fff7df; padding: .7rem 1rem .7rem 2rem }
.scroll { overflow-x: auto } img { max-width: 100% } footer, caption { color: #59636e }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
caption { text-align: left; padding-bottom: .4rem } footer { margin-top: 2rem; font-size: .9rem }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #dde1e6 }
table { font-size: .9rem; overflow-wrap: normal } td:first-child { min-width: 9rem }
"""
_FOOTER = (
    "The target is the policy being judged, and the behavior is the one that made the log. The "
    "target was never run. Brackets hold 95% intervals, and “unknown” means that the log cannot "
    "say. Rows in parentheses are for comparison; IS is importance sampling."
)


def page(reports: Mapping[str, Report], comparison: Shown | None) -> str:
    subject = "the new policy" if comparison is None else "a new policy"
    parts = [f"<h1>Is {subject} better than what runs now?</h1>"]
    parts += [
        _verdict(report, None if comparison is None else name) for name, report in reports.items()
    ]
    if comparison is not None:
        parts += ["<h2>Ranking</h2>", _table_and_plot(comparison)]
    for name, report in reports.items():
        parts += [
            f"<h2>{'Estimates' if comparison is None else html.escape(str(name))}</h2>",
            _listed("Warnings", report.warnings),
            _table_and_plot(report),
            _listed(
                "Checks",
                [
                    f"Against the log: {report.behavior_check}",
                    *([] if report.warnings else ["No check raised a warning."]),
                ],
            ),
            _listed("Assumptions", report.notes),
        ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Off-policy evaluation</title><style>{_STYLE}</style></head>"
        f"<body>{''.join(parts)}<footer>{_FOOTER}</footer></body></html>"
    )


def _verdict(report: Report, name: str | None) -> str:
    who = "" if name is None else f"<strong>{html.escape(str(name))}</strong> · "
    caveat = " See the warnings below." if report.warnings else ""
    kind = report.is_better.replace(" ", "-")
    return f'<p class="verdict {kind}">{who}{html.escape(report._verdict())}{caveat}</p>'


def _table_and_plot(shown: Shown) -> str:
    picture = io.BytesIO()
    shown.plot().savefig(picture, format="png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    table = shown._table()._replace(remarks=()).html()
    image = f'<img alt="The estimates and their intervals" src="{source}">'
    return f'<div class="scroll">{table}</div><p>{image}</p>'


def _listed(title: str, lines: Iterable[str]) -> str:
    items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
    return f'<h3>{title}</h3><ul class="{title.lower()}">{items}</ul>' if items else ""
