"""One step of the target, fitted to the log by least squares in the space of some features.

Value weights move backwards through it, q ← rewards + γ · step · q, which is LSTD. The target's
visits move forwards, d ← γ · stepᵀ · d, which is COP's flow equation. Features are of a state and
an action where actions can be listed; that removes the noise of sampling actions.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from coptd_gym._checks import Array


class Total(NamedTuple):
    value: float
    errors: Array  # by step
    extra_variance: float = 0.0
    bias: float = 0.0
    shifts: Mapping[str, float] = {}


class Solution(NamedTuple):
    """A total, and the weights whose residuals `paid + γ V′ − Q` tell its error.

    `q`, `next_q` and `visits` have a column for each span of time.
    """

    value: float
    q: Array
    next_q: Array
    visits: Array
    gamma: float
    pays: tuple[float, float]  # paid = pays[0] · reward + pays[1]
    from_reset: bool
    inexact: float = 0.0  # the share of the value by which the solve itself may be off


class Predictions(NamedTuple):
    """For some steps, with a column for each set of weights."""

    q: Array  # of the action taken
    v: Array
    next_v: Array  # 0 after a termination
    ratio: Array  # the step's share of the target's visits


class StepModel:
    step: Any
    rewards: Array  # two columns: the reward, and 1 for counting steps
    start: Array
    unit: Array  # the weights at which every value is 1
    weight: Array | float = 1.0  # of each step in the fit

    def solver(self, gamma: float) -> Callable[..., Array]:
        """Solves (I − γ · step) x = b, or its transpose."""
        raise NotImplementedError

    def long_run(self) -> Array:
        """The target's long-run visits."""
        raise NotImplementedError

    def ratio_weights(self, visits: Array) -> Array:
        raise NotImplementedError

    def predict(self, part: slice, q: Array, next_q: Array, w: Array) -> Predictions:
        raise NotImplementedError

    def measured(self, solution: Solution, errors: Array, weights: Array) -> Total:
        """A solution's total, given each step's weight W and its weighted residual W δ."""
        raise NotImplementedError
