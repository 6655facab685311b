"""What `compare` returns."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from coptd_gym import _checks
from coptd_gym._tables import Table
from coptd_gym.evaluation.data import Estimate, readable
from coptd_gym.evaluation.results._report import Report
from coptd_gym.evaluation.results._shown import FORMAT_VERSION, Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Shown, Mapping[str, Report]):
    """Each target's `Report` by its name, best first. Unknown ones come last.

    >>> import coptd_gym as cg
    >>> targets = {"down": [0.1, 0.4, 0.4, 0.1], "up": [0.4, 0.1, 0.1, 0.4]}
    >>> results = cg.compare("FrozenLake-v1", targets, cg.Uniform(), seed=0)
    >>> results.ranking, results.difference("down", "behavior").low > 0
    (['down', 'up'], True)

    Args:
        reports: from one log.
        by: the quantity to rank by; by default, the first that the reports have.

    Raises:
        ValueError: if the reports lack that quantity.
    """

    def __init__(self, reports: Mapping[str, Report], by: str | None = None) -> None:
        available = list(next(iter(reports.values()))._estimates())
        self.by = (
            available[0] if by is None else _checks.choice("by, for these data,", by, available)
        )

        def rank(name: str) -> tuple[bool, float]:
            estimate = reports[name]._estimates()[self.by]
            return math.isinf(estimate.high), -estimate.value

        self._reports = {name: reports[name] for name in sorted(reports, key=rank)}

    @property
    def ranking(self) -> list[str]:
        """The targets' names, best first."""
        return list(self._reports)

    def difference(self, first: str, second: str, quantity: str | None = None) -> Estimate:
        """`first` less `second`. Noise and bias that they share cancel.

        >>> import coptd_gym as cg
        >>> targets = {"down": [0.1, 0.4, 0.4, 0.1], "up": [0.4, 0.1, 0.1, 0.4]}
        >>> results = cg.compare("FrozenLake-v1", targets, cg.Uniform(), seed=0)
        >>> results.difference("down", "up").low > 0
        True

        Args:
            first: a target's name, or "behavior" for the policy that made the log.
            second: the same.
            quantity: by default, the one that ranks the targets.

        Raises:
            KeyError: for a name that is no target's.
            ValueError: for a quantity that the reports lack.
        """
        available = list(self[self.ranking[0]].gains)
        quantity = self.by if quantity is None else _checks.choice("quantity", quantity, available)
        if "behavior" not in self and first != second and "behavior" in (first, second):
            value, low, high = gain = self[second if first == "behavior" else first].gains[quantity]
            return Estimate(-value, -high, -low) if first == "behavior" else gain
        return self[first]._errors[quantity].minus(self[second]._errors[quantity]).estimate()

    def to_dict(self) -> dict[str, Any]:
        """Every report and each pair's difference, as plain numbers, text, lists and dicts.

        >>> import coptd_gym as cg
        >>> targets = {"down": [0.1, 0.4, 0.4, 0.1], "up": [0.4, 0.1, 0.1, 0.4]}
        >>> results = cg.compare("FrozenLake-v1", targets, cg.Uniform(), seed=0)
        >>> len(results.to_dict()["differences"])
        1
        """
        return {
            "format_version": FORMAT_VERSION,
            "by": self.by,
            "ranking": self.ranking,
            "reports": {name: report.to_dict() for name, report in self.items()},
            "differences": [
                {"first": first, "second": second, **self.difference(first, second).to_dict()}
                for first, second in itertools.combinations(self, 2)
            ],
        }

    def __getitem__(self, name: str) -> Report:
        return self._reports[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._reports)

    def __len__(self) -> int:
        return len(self._reports)

    def _table(self) -> Table:
        best = self.ranking[0]
        rows = [
            [
                str(name),
                *map(str, report._estimates().values()),
                "" if name == best else str(self.difference(name, best)),
                report.method,
            ]
            for name, report in self.items()
        ]
        remarks = [
            f"Is {name} better than what runs now? {report._verdict()}"
            for name, report in self.items()
        ]
        remarks.append(f"Check: {self[best].behavior_check}")
        remarks += [
            f"Warning ({name}): {each}" for name, report in self.items() for each in report.warnings
        ]
        remarks += dict.fromkeys(
            f"Note: {each}" for report in self.values() for each in report.notes
        )
        header = ["target", *map(readable, self[best]._estimates()), "against the best", "method"]
        return Table(
            f"Ranked by {readable(self.by)}, with 95% intervals", header, rows, tuple(remarks)
        )

    def _figure(self) -> "Figure":
        from coptd_gym.evaluation.results._plots import comparison_figure

        return comparison_figure(self)

    def _page(self) -> str:
        from coptd_gym.evaluation.results._page import page

        return page(self, self)
