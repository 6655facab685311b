"""Measuring time and memory for the benchmark."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Row(NamedTuple):
    what: str
    detail: str
    ratio: float
    target: float
    at_least: bool = False


def fastest(*sides: Callable[[], Any], turns: int = 9) -> list[float]:
    times = np.empty((turns + 1, len(sides)))
    for turn, index in np.ndindex(times.shape):
        began = time.perf_counter()
        sides[index]()
        times[turn, index] = time.perf_counter() - began
    return list(times[1:].min(axis=0))


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def in_new_process(function: Any, *arguments: Any) -> Any:
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)
