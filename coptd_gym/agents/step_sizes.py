"""Step sizes: schedules, and the defaults that need no tuning."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import helper, kernel, scalars
from coptd_gym.features.rows import SparseRows, entry, width

_FIRST_STEP = 0.3
_POWER = 0.9
_PATIENCE = 8
_REFRESH = 64  # steps between two computations of the default


@dataclasses.dataclass(frozen=True)
class Decay:
    """The step size `initial / (1 + t / steps) ** power`, after `t` steps.

    >>> Decay(0.1, steps=1000, power=1.0)(1000)
    0.05

    Args:
        initial: The first step size.
        steps: How many steps pass before it falls much.
        power: How fast it falls, from 0 to 1.

    Raises:
        ValueError: If a number is out of range.
    """

    initial: float
    steps: float = 3000.0
    power: float = 0.7

    def __post_init__(self) -> None:
        object.__setattr__(self, "initial", checks.positive("initial", self.initial))
        object.__setattr__(self, "steps", checks.positive("steps", self.steps))
        object.__setattr__(self, "power", checks.number("power", self.power, 0, 1))

    def __call__(self, t: Any) -> Any:
        return self.initial / (1 + t / self.steps) ** self.power


StepSize: TypeAlias = float | Callable[[int], float] | None


def checked_step_size(name: str, step_size: Any) -> StepSize:
    if step_size is None or callable(step_size):
        return step_size
    return checks.number(name, step_size, 0)


def step_size_feed(name: str, size: StepSize, done: int, count: int) -> Callable[[slice], Any]:
    """The step sizes for slices of the next `count` steps. For the default, room to put them."""
    if callable(size) and not isinstance(size, Decay):
        sizes = [checks.number(f"{name}({t})", size(t), 0) for t in range(done, done + count)]
        return np.array(sizes).__getitem__

    def feed(part: slice) -> Array:
        steps = range(done, done + count)[part]
        if isinstance(size, Decay):
            return np.asarray(size(np.arange(steps.start, steps.stop)))
        return np.empty(len(steps)) if size is None else np.full(len(steps), size)

    return feed


class DefaultAlpha(NamedTuple):
    head: Array
    seen: Array


def new_default_alpha(n_features: int) -> DefaultAlpha:
    head = scalars(steps=0, distinct=0, active=0, energy=0.0, alpha=0.0)
    return DefaultAlpha(head, np.zeros(n_features, bool))


@kernel
def fill_default_alpha(
    state: DefaultAlpha,
    phi: SparseRows,
    emphasis: Array,
    rate: float,
    trace_decay: float,
    out: Array,
) -> None:
    """α = 0.3 (1 − γλ) / (1 + rate · v / 8)^0.9 / mean(M ‖φ‖²), for v visits per feature seen.

    A feature's value takes a few times 1 / rate visits to settle, so α waits that long to fall.
    """
    head = state.head[0]
    steps, distinct, active = head.steps, head.distinct, head.active
    energy, alpha = head.energy, head.alpha
    for t in range(len(out)):
        norm = 0.0
        for j in range(width(phi)):
            i, x = entry(phi, t, j)
            if x != 0:
                norm += x * x
                active += 1
                if not state.seen[i]:
                    state.seen[i] = True
                    distinct += 1
        energy += emphasis[t] * norm
        steps += 1
        if (steps < _REFRESH or steps & (_REFRESH - 1) == 0) and energy > 0:
            settled = rate * active / (distinct * _PATIENCE)
            alpha = _FIRST_STEP * max(1 - trace_decay, 0.01) / (1 + settled) ** _POWER
            alpha *= steps / energy
        out[t] = alpha
    head.steps, head.distinct, head.active = steps, distinct, active
    head.energy, head.alpha = energy, alpha


class RatioAlpha(NamedTuple):
    head: Array
    by_feature: Array


def new_ratio_alpha(n_features: int) -> RatioAlpha:
    head = scalars(steps=0, total=0.0, squares=0.0, mean=0.0, largest_norm=0.0, per_norm=0.0)
    return RatioAlpha(head, np.zeros(n_features))


@helper
def observe_for_ratio_alpha(state: RatioAlpha, rho: float, norm: float) -> None:
    """Take in a step's ρ (or log ρ) and ‖x‖²."""
    head = state.head[0]
    head.steps += 1
    head.total += rho
    head.squares += rho * rho
    if norm > head.largest_norm:
        head.largest_norm, head.per_norm = norm, 1 / norm
    if head.steps < _REFRESH or head.steps & (_REFRESH - 1) == 0:
        head.mean = head.total / head.steps


@helper
def default_ratio_alpha(state: RatioAlpha, i: int, visits: int) -> float:
    """α_d = min(0.9, 1 / (1 + 2 Var(ρ) √visits)) / max ‖x‖², for feature i."""
    head = state.head[0]
    if visits < _REFRESH or visits & (_REFRESH - 1) == 0:
        variance = head.squares / head.steps - (head.total / head.steps) ** 2
        state.by_feature[i] = min(0.9, 1 / (1 + 2 * variance * math.sqrt(visits)))
    return float(state.by_feature[i] * head.per_norm)
