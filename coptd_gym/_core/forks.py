"""Libraries whose threads do not survive a fork would hang in a forked process."""

import contextlib
import os
import sys
from pathlib import Path

_running_at_fork: set[str] = set()
_used: set[str] = set()


def check_not_forked(library: str) -> None:
    """Call this before each use of "jax" or "polars"."""
    if library in _running_at_fork:
        raise RuntimeError(
            f"This process was forked after {library} had started its threads, and would hang. "
            'Start workers with multiprocessing.get_context("spawn").'
        )
    _used.add(library)


def _note_threads() -> None:
    """The user's own code may have started the threads of Polars, which Linux shows by name."""
    if "polars" in sys.modules and "polars" not in _used:
        with contextlib.suppress(OSError):
            names = (each.read_text() for each in Path("/proc/self/task").glob("*/comm"))
            _used.update({"polars"} if any(each.startswith("polars") for each in names) else ())


def _note_fork() -> None:
    _running_at_fork.update(_used)
    # The user's own code may have started them. JAX has no public way to tell.
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _running_at_fork.add("jax")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_threads, after_in_child=_note_fork)
