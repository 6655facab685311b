"""What `evaluate` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._storage import json_number
from coptd_gym._tables import Table
from coptd_gym.evaluation.data import QUANTITIES, Estimate, Measurement, readable
from coptd_gym.evaluation.results._shown import FORMAT_VERSION, Shown
from coptd_gym.evaluation.results._visits import Visits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BehaviorCheck(NamedTuple):
    """The one answer that the log knows, beside what the method makes of it.

    Attributes:
        quantity: the episode return, or the average reward where no episode ends.
        predicted: the method's answer for the behavior.
        logged: what the behavior earned in the log.
    """

    quantity: str
    predicted: float
    logged: Estimate

    def __str__(self) -> str:
        return (
            f"the behavior's {readable(self.quantity)} is predicted as {self.predicted:.4g}, and "
            f"logged as {self.logged}."
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Report(Shown):
    """How good the target is, with 95% intervals.

    >>> import coptd_gym as cg
    >>> report = cg.evaluate("FrozenLake-v1", [0.1, 0.4, 0.4, 0.1], cg.Uniform(), seed=0)
    >>> report.method, report.is_better
    ('tabular', 'yes')

    Attributes:
        discounted_return: from a reset, continued past time limits. None if no episode ended.
        episode_return: undiscounted, up to the time limit. None if no episode ended.
        average_reward: per step, in the long run.
        effective_sample_size: how many steps of the target the weighted steps are worth.
        warnings: reasons for doubt, each with what would help.
        notes: what was assumed.
        baselines: other estimators' answers, by estimator and then by quantity.
        gamma: the discount.
        steps: how many steps the log has.
        episodes: how many episodes end in it.
        method: what made the answer, such as "tabular" or "model+linear".
        methods: each method's own estimates, by method and then by quantity.
        gains: the target less the behavior, by quantity.
        behavior_check: the behavior's return as predicted, beside the logged one.
    """

    discounted_return: Estimate | None
    episode_return: Estimate | None
    average_reward: Estimate
    effective_sample_size: float
    warnings: list[str]
    notes: list[str]
    baselines: dict[str, dict[str, float]] = dataclasses.field(compare=False)
    gamma: float
    steps: int
    episodes: int
    _visits: Visits = dataclasses.field(compare=False)
    _errors: dict[str, Measurement] = dataclasses.field(compare=False)
    method: str
    methods: dict[str, dict[str, Estimate]]
    gains: dict[str, Estimate]
    behavior_check: BehaviorCheck
    _returns: Callable[[], Array] | None = dataclasses.field(compare=False)
    _judged_by: str = dataclasses.field(compare=False)
    _constant: tuple[str, ...] = dataclasses.field(compare=False)  # the same for any policy

    @property
    def gain(self) -> Estimate:
        """The gain in the episode return; where that is unknown, in the first quantity known."""
        return self.gains[self._judged_by]

    @property
    def is_better(self) -> Literal["yes", "no", "cannot tell"]:
        """Whether `gain` is above zero, as far as its interval can tell."""
        return "yes" if self.gain.low > 0 else "no" if self.gain.high < 0 else "cannot tell"

    @overload
    def quantiles(self, q: float) -> float: ...
    @overload
    def quantiles(self, q: ArrayLike) -> NDArray[np.float64]: ...
    def quantiles(self, q: ArrayLike) -> float | NDArray[np.float64]:
        """Quantiles of a single episode's return, from simulated episodes. They have no interval.

        >>> import coptd_gym as cg
        >>> report = cg.evaluate("FrozenLake-v1", [0.1, 0.4, 0.4, 0.1], cg.Uniform(), seed=0)
        >>> report.quantiles([0.5, 0.99])  # few episodes reach the goal
        array([0., 1.])

        Args:
            q: a probability, or several.

        Raises:
            ValueError: if the method has no model, or the episode return is unknown.
        """
        levels = _checks.floats("q", q)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must lie in [0, 1], got {q!r:.80}.")
        if self.episode_return is None or math.isinf(self.episode_return.high):
            raise ValueError(
                "The episode return is unknown, and so are its quantiles. See the report's "
                "warnings."
            )
        if self._returns is None:
            raise ValueError(
                f'The {self.method} method simulates no episodes. Use method="model" or "tabular".'
            )
        returns = self._returns()
        if np.isnan(returns).mean() > 0.01:
            raise ValueError(
                "The target's episodes are too long to simulate to their end. Give the log a "
                "shorter time_limit."
            )
        found = np.nanquantile(returns, levels)
        return found if levels.ndim else float(found)

    def to_dict(self) -> dict[str, Any]:
        """Everything in the report, as plain numbers, text, lists and dicts.

        >>> import coptd_gym as cg
        >>> report = cg.evaluate("FrozenLake-v1", [0.1, 0.4, 0.4, 0.1], cg.Uniform(), seed=0)
        >>> list(report.to_dict()["episode_return"])
        ['value', 'low', 'high']
        """
        estimates, check = _plain(self._estimates()), self.behavior_check
        plain = ("effective_sample_size", "gamma", "steps", "episodes", "method", "is_better")
        return {
            "format_version": FORMAT_VERSION,
            **{name: estimates.get(name) for name in QUANTITIES},
            **{name: getattr(self, name) for name in plain},
            "gains": _plain(self.gains),
            "methods": {name: _plain(each) for name, each in self.methods.items()},
            "behavior_check": {
                "quantity": check.quantity,
                "predicted": json_number(check.predicted),
                "logged": check.logged.to_dict(),
            },
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "baselines": {
                name: {quantity: json_number(value) for quantity, value in values.items()}
                for name, values in self.baselines.items()
            },
        }

    def _estimates(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in QUANTITIES if getattr(self, name) is not None}

    def _verdict(self) -> str:
        answer, quantity = self.is_better.capitalize(), readable(self._judged_by)
        return f"{answer}: the gain in {quantity} is {self.gain}."

    def _heading(self) -> str:
        return (
            f"{self.steps:,} steps, {self.episodes:,} episodes, gamma {self.gamma:g}, method "
            f"{self.method}, effective sample size {self.effective_sample_size:,.0f}"
        )

    def _table(self) -> Table:
        estimates = self._estimates()
        shown = {"target [95% interval]": estimates, "gain over the behavior": self.gains}
        if len(self.methods) > 1:
            shown |= {f"({name} method)": each for name, each in self.methods.items()}
        rows = [[label, *map(str, each.values())] for label, each in shown.items()]
        for name, values in self.baselines.items():
            cells = [f"{values[each]:.4g}" if each in values else "" for each in estimates]
            rows.append([f"({readable(name)})", *cells])
        remarks = (
            f"Is it better than what runs now? {self._verdict()}",
            f"Check: {self.behavior_check}",
            *(f"Warning: {each}" for each in self.warnings),
            *(f"Note: {each}" for each in self.notes),
        )
        return Table(self._heading(), ["", *map(readable, estimates)], rows, remarks)

    def _figure(self) -> "Figure":
        from coptd_gym.evaluation.results._plots import report_figure

        return report_figure(self)

    def _page(self) -> str:
        from coptd_gym.evaluation.results._page import page

        return page({"the target": self}, None)


def _plain(estimates: dict[str, Estimate]) -> dict[str, dict[str, float | None]]:
    return {name: each.to_dict() for name, each in estimates.items()}
