"""A progress bar on standard error, shown only on a terminal."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

_bar: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Gives `report(done, total)`. A task inside another joins its bar."""
    with contextlib.ExitStack() as stack:
        if (bar := _bar.get()) is None:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            bar = Progress(console=console, transient=True, redirect_stdout=False)
            stack.callback(_bar.reset, _bar.set(bar))
            if console.is_terminal or console.is_jupyter:
                stack.enter_context(bar)
        task = bar.add_task(label, total=None)
        stack.callback(bar.remove_task, task)
        yield lambda done, total: bar.update(task, completed=done, total=total)
