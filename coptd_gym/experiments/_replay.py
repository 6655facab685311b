"""Feeding one log to an agent, and reading it along the way."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.errors import DivergenceError, DivergenceWarning
from coptd_gym.transitions import Transitions


def checkpoints(steps: int, count: int) -> Array:
    """The step counts at which agents are read."""
    return np.unique(np.linspace(0, steps, count + 1).round().astype(int))[1:]


def cut(log: Transitions, marks: Array) -> list[Transitions]:
    return [log[start:stop] for start, stop in itertools.pairwise([0, *marks])]


def feed(agent: Any, log: Transitions) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)  # callers report it in their results
        if hasattr(agent, "update_many"):
            agent.update_many(log)
        else:
            for step in log:
                agent.update(step)


def read_or_inf(read: Callable[[Any], float], agent: Any) -> float:
    """A reading, or infinity if the agent has diverged."""
    try:
        with np.errstate(all="ignore"):
            reading = read(agent)
    except DivergenceError:
        return np.inf
    return reading if np.isfinite(reading) else np.inf
