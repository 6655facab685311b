"""What `compare` returns."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from coptd_gym import _checks, _storage
from coptd_gym._tables import Table
from coptd_gym.evaluation.data import Estimate, readable
from coptd_gym.evaluation.results._report import FORMAT_VERSION, Report, Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Shown, Mapping[str, Report]):
    """Each target's `Report` by its name, best first by the quantity `by`.

    Targets of which the data can say nothing come last.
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
        return list(self._reports)

    def difference(self, first: str, second: str, quantity: str | None = None) -> Estimate:
        """`first` minus `second`. Noise that they share cancels, so it is tighter than either."""
        one, other = (self[name]._errors for name in (first, second))
        quantity = self.by if quantity is None else _checks.choice("quantity", quantity, list(one))
        return one[quantity].minus(other[quantity]).estimate()

    def to_dict(self) -> dict[str, Any]:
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

    def plot(self, path: _storage.PathLike | None = None) -> "Figure":
        """Each target's estimates with their intervals. Saved if asked."""
        from coptd_gym.evaluation.results._plots import comparison_figure, saved

        return saved(comparison_figure(self), path)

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
            ]
            for name, report in self.items()
        ]
        remarks = [
            f"Warning ({name}): {each}" for name, report in self.items() for each in report.warnings
        ]
        remarks += [f"Note: {each}" for each in self[best].notes]
        header = ["target", *map(readable, self[best]._estimates()), "against the best"]
        return Table(
            f"Ranked by {readable(self.by)}, with 95% intervals", header, rows, tuple(remarks)
        )
