"""What `compare` returns."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from coptd_gym._core import checks
from coptd_gym._core.tables import Table
from coptd_gym.pictures.colours import BEHAVIOR
from coptd_gym.pictures.estimates import Mark, Panel, estimates_figure
from coptd_gym.pictures.page import Section, page
from coptd_gym.reports.estimates import Confidence, Estimate, Uncertain, readable
from coptd_gym.reports.report import FORMAT_VERSION, Report, mark_of
from coptd_gym.reports.shown import Shown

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
        reports: Reports that were made from one log.
        by: The quantity to rank by; by default, the first that the reports have.

    Raises:
        ValueError: If the reports lack that quantity.
    """

    def __init__(self, reports: Mapping[str, Report], by: str | None = None) -> None:
        available = list(next(iter(reports.values())).estimates)
        self.by = (
            available[0] if by is None else checks.choice("by, for these data,", by, available)
        )

        def rank(name: str) -> tuple[bool, float]:
            estimate = reports[name].estimates[self.by]
            return math.isinf(estimate.high), -estimate.value

        self._reports = {name: reports[name] for name in sorted(reports, key=rank)}

    @property
    def ranking(self) -> list[str]:
        """The targets' names, best first."""
        return list(self._reports)

    @property
    def best(self) -> list[str]:
        """The targets that cannot be told from the best one, which comes first.

        The level is corrected for the number of comparisons, so the truly best target is in this
        list with at least the chance `level`. A target whose value is unknown is always in it.
        """
        first, *others = self.ranking
        level = 1 - (1 - self._confidence.level) / max(len(others), 1)
        strict = self._confidence._replace(level=level)
        return [first] + [
            name for name in others if self._paired(first, name, self.by).estimate(strict).low <= 0
        ]

    @property
    def _confidence(self) -> Confidence:
        return self[self.ranking[0]].details.confidence

    def _paired(self, first: str, second: str, quantity: str) -> Uncertain:
        return self[first].details.errors[quantity].minus(self[second].details.errors[quantity])

    def difference(self, first: str, second: str, quantity: str | None = None) -> Estimate:
        """`first` less `second`. Noise and bias that they share cancel.

        >>> import coptd_gym as cg
        >>> targets = {"down": [0.1, 0.4, 0.4, 0.1], "up": [0.4, 0.1, 0.1, 0.4]}
        >>> results = cg.compare("FrozenLake-v1", targets, cg.Uniform(), seed=0)
        >>> results.difference("down", "up").low > 0
        True

        Args:
            first: A target's name, or "behavior" for the policy that made the log.
            second: Another such name.
            quantity: By default, the one that ranks the targets.

        Raises:
            KeyError: For a name that is no target's.
            ValueError: For a quantity that the reports lack.
        """
        available = list(self[self.ranking[0]].gains)
        quantity = self.by if quantity is None else checks.choice("quantity", quantity, available)
        if "behavior" not in self and first != second and "behavior" in (first, second):
            value, low, high = gain = self[second if first == "behavior" else first].gains[quantity]
            return Estimate(-value, -high, -low) if first == "behavior" else gain
        return self._paired(first, second, quantity).estimate(self._confidence)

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
            "best": self.best,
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

    def as_table(self) -> Table:
        """Internal. What printing shows."""
        best = self.ranking[0]
        rows = [
            [
                str(name),
                *map(str, report.estimates.values()),
                "" if name == best else str(self.difference(name, best)),
                report.method,
            ]
            for name, report in self.items()
        ]
        remarks = [
            f"Is {name} better than what runs now? {report.verdict()}"
            for name, report in self.items()
        ]
        if len(self.best) > 1:
            remarks.append(
                f"The data cannot tell which is best of: {', '.join(map(str, self.best))}."
            )
        remarks.append(f"Check: {self[best].behavior_check}")
        remarks += [
            f"Warning ({name}): {each}" for name, report in self.items() for each in report.warnings
        ]
        remarks += dict.fromkeys(
            f"Note: {each}" for report in self.values() for each in report.notes
        )
        header = ["target", *map(readable, self[best].estimates), "against the best", "method"]
        return Table(
            f"Ranked by {readable(self.by)}, with {self._confidence}s", header, rows, tuple(remarks)
        )

    def draw(self) -> "Figure":
        """Internal. The figure that `plot` saves."""
        leader, rivals = self[self.ranking[0]], list(map(str, self.best))
        gains = [mark_of(name, each.gains[self.by]) for name, each in self.items()]
        title = f"gain in {readable(self.by)} over the behavior ({self._confidence})"
        panels = [Panel(title, gains, shows_zero=True)]
        for quantity in leader.telling_quantities():
            marks = [mark_of(name, each.estimates[quantity]) for name, each in self.items()]
            marks.append(Mark("behavior", leader.behavior_value(quantity), BEHAVIOR))
            panels.append(Panel(readable(quantity), marks))
        verdict = "The best target is " + "one of " * (len(rivals) > 1) + ", ".join(rivals)
        return estimates_figure(f"{verdict}.", panels, None)

    def _verdict_boxes(self) -> str:
        return "".join(each.verdict_html(f"{name} · ") for name, each in self.items())

    def _page(self) -> str:
        sections = [Section("Ranking", self.as_table(), self.plot(), {})]
        sections += [each.section(str(name)) for name, each in self.items()]
        return page("Is a new policy better than what runs now?", self._verdict_boxes(), sections)
