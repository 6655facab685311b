"""What `evaluate` returns."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any

from coptd_gym import _storage
from coptd_gym._tables import Table
from coptd_gym.evaluation.data import QUANTITIES, Estimate, Measurement, readable
from coptd_gym._storage import json_number
from coptd_gym.evaluation.results._visits import Visits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class Shown:
    """Prints as a table, shows in a notebook, and gives strict JSON."""

    def _table(self) -> Table:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_json(self) -> str:
        """`to_dict()` as JSON, in which a number that is not finite is null."""
        return json.dumps(self.to_dict(), allow_nan=False, indent=2)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


@dataclasses.dataclass(frozen=True, repr=False)
class Report(Shown):
    """How good the target is, with 95% intervals.

    Attributes:
        discounted_return: from a reset, bootstrapped through time limits.
        episode_return: undiscounted, time limit included. Both are None if no episode ended.
        average_reward: per step, in the long run.
        effective_sample_size: how many steps of the target the weighted steps are worth.
        warnings: reasons for doubt, each with its cure.
        notes: what was assumed.
        baselines: other estimators' answers, by estimator and then by quantity.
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

    def to_dict(self) -> dict[str, Any]:
        estimates = {name: each.to_dict() for name, each in self._estimates().items()}
        plain = ("effective_sample_size", "gamma", "steps", "episodes")
        return {
            "format_version": FORMAT_VERSION,
            **{name: estimates.get(name) for name in QUANTITIES},
            **{name: getattr(self, name) for name in plain},
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "baselines": {
                name: {quantity: json_number(value) for quantity, value in values.items()}
                for name, values in self.baselines.items()
            },
        }

    def plot(self, path: _storage.PathLike | None = None) -> "Figure":
        """The estimates beside the baselines, and where the two policies go. Saved if asked."""
        from coptd_gym.evaluation.results._plots import report_figure, saved

        return saved(report_figure(self), path)

    def _estimates(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in QUANTITIES if getattr(self, name) is not None}

    def _table(self) -> Table:
        estimates = self._estimates()
        rows = [["target [95% interval]", *map(str, estimates.values())]]
        for name, values in self.baselines.items():
            cells = [f"{values[each]:.4g}" if each in values else "" for each in estimates]
            rows.append([f"({readable(name)})", *cells])
        title = (
            f"{self.steps:,} steps, {self.episodes:,} episodes, gamma {self.gamma:g}, "
            f"effective sample size {self.effective_sample_size:,.0f}"
        )
        remarks = [f"Warning: {each}" for each in self.warnings] + [
            f"Note: {each}" for each in self.notes
        ]
        return Table(title, ["", *map(readable, estimates)], rows, tuple(remarks))
