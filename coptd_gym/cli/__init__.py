"""The `coptd` command."""

import sys
import warnings
from typing import Any

import typer

from coptd_gym._errors import DivergenceError
from coptd_gym.cli import _evaluate, _list, _render, _run, _sweep

__all__ = ["main"]

_app = typer.Typer(
    help="How good would another policy be? Off-policy evaluation for Gymnasium.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_app.command("run")(_run.run)
_app.command("evaluate")(_evaluate.evaluate)
_app.command("sweep")(_sweep.sweep)
_app.command("render")(_render.render)
_app.command("list")(_list.list_all)

_EXPECTED = (ValueError, OSError, ImportError, DivergenceError)


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status. A failure is one line on standard error."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(_app(arguments or ["--help"], "coptd", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:  # a user's own policy or agent can raise anything
        is_usage = hasattr(error, "format_message")
        message = getattr(error, "format_message", error.__str__)()
        if not (is_usage or isinstance(error, _EXPECTED)):
            message = f"{type(error).__name__}: {message}"
        _say("error", message)
        return 2 if is_usage else 1


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)
