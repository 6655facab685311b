"""Results go to standard output, and everything else to standard error."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any

from coptd_gym._progress import progress
from coptd_gym._tables import Table


@contextlib.contextmanager
def working(label: str) -> Iterator[Callable[[int, int], None]]:
    """Shows a progress bar, fed by `report(done, total)`, and diverts what users' code prints."""
    with progress(label) as report, contextlib.redirect_stdout(sys.stderr):
        yield report


def show(content: dict[str, Any], tables: Table | list[Table], as_json: bool) -> None:
    text = "\n\n".join(each.text() for each in (tables if isinstance(tables, list) else [tables]))
    text = json.dumps(content, allow_nan=False, indent=2) if as_json else text
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
