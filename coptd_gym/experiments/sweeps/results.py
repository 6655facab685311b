"""A sweep's results: choosing settings, and writing tables."""

import csv
import dataclasses
import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core import storage
from coptd_gym._core.checks import Array
from coptd_gym.experiments.sweeps.plots import save_all

_CSV_VERSION = 1
_FINAL_SHARE = 0.1  # of the readings, averaged into a run's final error


class Curves(NamedTuple):
    """One setting's errors, seeds × readings. They are infinite once a run has diverged."""

    agent: str
    point: dict[str, Any]
    errors: Array

    def finals(self) -> Array:
        """Each seed's final error."""
        count = max(1, round(_FINAL_SHARE * self.errors.shape[1]))
        return np.asarray(self.errors[:, -count:].mean(axis=1))


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """Every setting's curves. The first half of the seeds choose; the second half report.

    >>> from coptd_gym.experiments import AgentSpec, Problem, sweep
    >>> problem = Problem("FrozenLake-v1", "uniform", "0.1,0.4,0.4,0.1", steps=500)
    >>> result = sweep(problem, [AgentSpec("td")], "results", seeds=4, workers=1)
    >>> result.error, len(result.curves)
    ('value', 1)

    Attributes:
        problem: Its name.
        error: What was scored: "value" or "ratio".
        steps: The step count at each reading.
        curves: For each setting, its agent, its point of the grid, and its errors by seed.
    """

    problem: str
    error: str
    steps: Array
    curves: list[Curves]

    @property
    def reporting_seeds(self) -> slice:
        """The second half of the seeds."""
        return slice(len(self.curves[0].errors) // 2, None)

    def best(self) -> dict[str, Curves]:
        """Each agent's setting with the least mean final error on the choosing seeds.

        >>> from coptd_gym.experiments import AgentSpec, Problem, sweep
        >>> problem = Problem("FrozenLake-v1", "uniform", "0.1,0.4,0.4,0.1", steps=500)
        >>> result = sweep(problem, [AgentSpec("td")], "results", seeds=4, workers=1)
        >>> list(result.best())
        ['TD']
        """
        chosen: dict[str, Curves] = {}
        choosing = slice(self.reporting_seeds.start)
        for each in self.curves:
            rival = chosen.setdefault(each.agent, each)
            if each.finals()[choosing].mean() < rival.finals()[choosing].mean():
                chosen[each.agent] = each
        return chosen

    def summary(self) -> list[dict[str, Any]]:
        """Each agent's chosen setting, and its final error on the reporting seeds.

        >>> from coptd_gym.experiments import AgentSpec, Problem, sweep
        >>> problem = Problem("FrozenLake-v1", "uniform", "0.1,0.4,0.4,0.1", steps=500)
        >>> result = sweep(problem, [AgentSpec("td")], "results", seeds=4, workers=1)
        >>> result.summary()[0]["seeds"]
        2

        If any of those runs diverged, the error is None: a mean over the rest would flatter it.
        """
        rows = []
        for agent, each in self.best().items():
            finals = each.finals()[self.reporting_seeds]
            diverged = int(np.isinf(finals).sum())
            spread = not diverged and len(finals) > 1
            rows.append(
                {
                    "agent": agent,
                    "setting": each.point,
                    "error": None if diverged else float(finals.mean()),
                    "standard_error": float(finals.std(ddof=1) / len(finals) ** 0.5)
                    if spread
                    else None,
                    "diverged": diverged,
                    "seeds": len(finals),
                }
            )
        return rows

    def save(self, out: storage.PathLike) -> None:
        """Write results.csv, with a row for each reading, and summary.csv.

        >>> from coptd_gym.experiments import AgentSpec, Problem, sweep
        >>> problem = Problem("FrozenLake-v1", "uniform", "0.1,0.4,0.4,0.1", steps=500)
        >>> result = sweep(problem, [AgentSpec("td")], "results", seeds=4, workers=1)
        >>> result.save(".")

        Args:
            out: A folder that exists.
        """
        _write_csv(Path(out, "results.csv"), self._rows())
        _write_csv(Path(out, "summary.csv"), self.summary())

    def plot(self, out: storage.PathLike) -> None:
        """Write learning_curves.png and, if anything was swept, sensitivity.png.

        >>> from coptd_gym.experiments import AgentSpec, Problem, sweep
        >>> problem = Problem("FrozenLake-v1", "uniform", "0.1,0.4,0.4,0.1", steps=500)
        >>> result = sweep(problem, [AgentSpec("td")], "results", seeds=4, workers=1)
        >>> result.plot(".")

        Args:
            out: A folder that exists.
        """
        save_all(self, Path(out))

    def _rows(self) -> Iterable[dict[str, Any]]:
        best = self.best()
        for each in self.curves:
            setting = json.dumps(each.point)
            for seed, errors in enumerate(each.errors.tolist()):
                for step, error in zip(self.steps.tolist(), errors, strict=True):
                    yield {
                        "problem": self.problem,
                        "agent": each.agent,
                        "setting": setting,
                        "chosen": best[each.agent] is each,
                        "seed": seed,
                        "role": "choose" if seed < self.reporting_seeds.start else "report",
                        "step": step,
                        "error": error,
                        "diverged": error == np.inf,
                    }


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return json.dumps(value) if isinstance(value, dict) else value


def _write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for index, row in enumerate(rows):
        if index == 0:
            writer.writerow([*row, "format_version"])
        cells = [_cell(each) for each in row.values()]
        writer.writerow([*cells, _CSV_VERSION])
    with storage.atomic_write(path) as file:
        file.write(text.getvalue().encode())
