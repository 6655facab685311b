"""Step sizes as the caller gives them: a number, a schedule, or None for the default."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array


@dataclasses.dataclass(frozen=True)
class Decay:
    """The step size `initial / (1 + t / steps) ** power`, after `t` steps.

    >>> Decay(0.1, steps=1000, power=1.0)(1000)
    0.05

    Args:
        initial: the first step size.
        steps: how many steps pass before it falls much.
        power: how fast it falls, from 0 to 1.

    Raises:
        ValueError: if a number is out of range.
    """

    initial: float
    steps: float = 3000.0
    power: float = 0.7

    def __post_init__(self) -> None:
        object.__setattr__(self, "initial", _checks.positive("initial", self.initial))
        object.__setattr__(self, "steps", _checks.positive("steps", self.steps))
        object.__setattr__(self, "power", _checks.number("power", self.power, 0, 1))

    def __call__(self, t: Any) -> Any:
        return self.initial / (1 + t / self.steps) ** self.power


StepSize: TypeAlias = float | Callable[[int], float] | None


def checked_step_size(name: str, step_size: Any) -> StepSize:
    if step_size is None or callable(step_size):
        return step_size
    return _checks.number(name, step_size, 0)


def step_size_feed(name: str, size: StepSize, done: int, count: int) -> Callable[[slice], Any]:
    """The step sizes for slices of the next `count` steps. For the default, room to put them."""
    if callable(size) and not isinstance(size, Decay):
        sizes = [_checks.number(f"{name}({t})", size(t), 0) for t in range(done, done + count)]
        return np.array(sizes).__getitem__

    def feed(part: slice) -> Array:
        steps = range(done, done + count)[part]
        if isinstance(size, Decay):
            return np.asarray(size(np.arange(steps.start, steps.stop)))
        return np.empty(len(steps)) if size is None else np.full(len(steps), size)

    return feed
