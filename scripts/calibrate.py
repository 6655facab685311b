"""Fits the widths of the learned model's and the neural method's intervals, and checks them.

    python scripts/calibrate.py [--seeds 8] [--cache FOLDER] [--write]

It runs both methods on the families of calibration_tasks.py, and records each error beside the
evidence that the log held. A quantile regression maps the evidence to a bias, and one factor, found
on families that the regression did not see, makes 95% of the intervals cover. The check repeats all
of that without each family in turn. With --write it replaces coptd_gym/reports/calibration.json and
the plot in the manual. It takes most of an hour on two cores.
"""

import argparse
import contextlib
import itertools
import json
import pickle
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import scipy
from calibration_tasks import FAMILIES, logged, policies, true_returns

import coptd_gym as cg
from coptd_gym._core.checks import Array
from coptd_gym.evaluation.combining import pooled
from coptd_gym.evaluation.intervals import Measurement, calibration
from coptd_gym.evaluation.pipeline import NoMethodError
from coptd_gym.pictures.colours import BEHAVIOR, TARGET, method_colour
from coptd_gym.pictures.figures import new_figure, saved
from coptd_gym.reports.estimates import Confidence

ROOT = Path(__file__).resolve().parent.parent
METHODS, LEVELS = ("model", "neural"), (0.8, 0.9, 0.95)
Weights = dict[str, dict[str, float]]


class Record(NamedTuple):
    """One quantity of one target. Each method's measurement has no calibrated bias yet."""

    family: str
    run: tuple[int, str]
    truth: float
    found: dict[str, Measurement]


def run(family: int, seed: int, cache: Path) -> list[tuple[Any, ...]]:
    path = cache / f"{FAMILIES[family].__name__}-{seed}.pickle"
    if path.exists():
        return list(pickle.loads(path.read_bytes()))
    rng = np.random.default_rng([family, seed])
    task = FAMILIES[family](rng)
    behavior, *targets = policies(task, rng)
    log = logged(behavior, (20_000, 40_000, 80_000)[(family + seed) % 3], rng)
    named = {str(place): each.policy() for place, each in enumerate(targets)}
    results = {}
    for method in METHODS[: 2 if task.actions else 1]:
        with contextlib.suppress(NoMethodError):
            results[method] = cg.compare(log, named, behavior.policy(), seed=seed, method=method)  # type: ignore[arg-type]
    records = []
    for name, target in zip(named, targets, strict=True):
        for quantity, truth in true_returns(target, 0.99, rng).items():
            found = {}
            for method, each in results.items():
                measured = each[name].details.errors[quantity]
                if measured.evidence and np.isfinite(measured.bias):
                    added = allowance(calibration()["weights"][method], measured.evidence)
                    found[method] = measured._replace(bias=max(measured.bias - added, 0.0))
            records.append((FAMILIES[family].__name__, (seed, quantity), truth, found))
    path.write_bytes(pickle.dumps(records))
    return records


def covers(measured: Measurement, truth: float, level: float = 0.95) -> bool:
    _, low, high = measured.estimate(Confidence(level))
    return low <= truth <= high


def bias_needed(measured: Measurement, truth: float) -> float:
    low, high = 0.0, abs(measured.value - truth) * (not covers(measured, truth))
    for _ in range(12 if high else 0):
        middle = (low + high) / 2
        is_enough = covers(measured._replace(bias=measured.bias + middle), truth)
        low, high = (low, middle) if is_enough else (middle, high)
    return high


class Sample(NamedTuple):
    """One method's records, each divided by the size of its value."""

    names: list[str]
    families: Array
    evidence: Array
    needed: Array
    floor: Array  # The half-width with no calibrated bias.

    @classmethod
    def of(cls, records: list[Record], method: str) -> "Sample":
        own = [
            (each.family, each.truth, each.found[method])
            for each in records
            if method in each.found
        ]
        names = list(own[0][2].evidence)
        sizes = np.array([measured.evidence["size"] + 1e-12 for _, _, measured in own])
        return cls(
            names,
            np.array([family for family, _, _ in own]),
            np.array([[measured.evidence[name] for name in names] for _, _, measured in own])
            / sizes[:, None],
            np.array([bias_needed(measured, truth) for _, truth, measured in own]) / sizes,
            np.array([measured.half_width() for _, _, measured in own]) / sizes,
        )

    def regression(self, rows: Array) -> Array:
        """Weights that are not negative, for the 95% quantile of the bias that was needed.

        Each record counts in proportion to its own width, or the widest would decide everything.
        """
        x, y, n = self.evidence[rows], self.needed[rows], int(rows.sum())
        weights, unit = np.zeros(x.shape[1]), scipy.sparse.eye_array(n)
        for _ in range(3):
            share = 1 / (0.02 + self.floor[rows] + x @ weights)
            cost = np.concatenate([np.zeros(x.shape[1]), 0.95 * share, 0.05 * share])
            equations = scipy.sparse.hstack([scipy.sparse.csr_array(x), unit, -unit])
            weights = scipy.optimize.linprog(cost, A_eq=equations, b_eq=y).x[: x.shape[1]]
        return np.asarray(weights)

    def fit(self, left_out: str = "") -> dict[str, float]:
        """The mean of the regressions without each family, times the conformal factor."""
        known, fits, factors = self.families != left_out, [], []
        for family in np.unique(self.families[known]):
            unseen = self.families == family
            fits.append(self.regression(known & ~unseen))
            factors += list(self.needed[unseen] / (self.evidence[unseen] @ fits[-1] + 1e-9))
        factor = np.quantile(factors, min(1.0, 0.95 * (1 + 1 / len(factors))))
        # A family that was easy to predict is no reason to trust the next one more.
        weights = max(factor, 1.0) * np.mean(fits, axis=0)
        return {
            name: round(float(each), 4)
            for name, each in zip(self.names, weights, strict=True)
            if each >= 1e-4
        }


def answers(record: Record, weights: Weights) -> dict[str, Measurement]:
    """Each method's calibrated measurement, and the one that `evaluate` makes of them."""
    found = {
        method: each._replace(bias=each.bias + allowance(weights[method], each.evidence))
        for method, each in record.found.items()
    }
    if found:
        lead = next(iter(found.values()))
        found["auto"] = lead if len(found) == 1 or is_precise([lead]) else pooled(found, [None])[0]
    return found


def coverage(checked: list[tuple[Record, dict[str, Measurement]]], method: str) -> list[float]:
    return [
        float(
            np.mean(
                [
                    covers(found[method], record.truth, level)
                    for record, found in checked
                    if method in found
                ]
            )
        )
        for level in LEVELS
    ]


def differences(checked: list[tuple[Record, dict[str, Measurement]]]) -> float:
    """The share of intervals for the difference between two targets that cover."""
    hits = [
        covers(one["auto"].minus(other["auto"]), first.truth - second.truth)
        for (first, one), (second, other) in itertools.combinations(checked, 2)
        if first[:2] == second[:2] and one and other
    ]
    return float(np.mean(hits))


def doubtful_width(checked: list[tuple[Record, dict[str, Measurement]]]) -> float:
    """The widest threshold at which at most 1% of the answers miss by over 10% with no warning."""
    rows = [(each.truth, found["auto"]) for each, found in checked if found]
    errors = np.array([abs(each.value / truth - 1) for truth, each in rows])
    widths = np.array([each.half_width() / abs(each.value) for _, each in rows])
    is_bad = (errors > 0.1) & ~np.array([covers(each, truth) for truth, each in rows])
    width = max(
        each
        for each in (0.05, 0.1, 0.15, 0.2)
        if each == 0.05 or np.mean(is_bad & (widths <= each)) <= 0.01
    )
    print(
        f"Warning above a half-width of {width:.0%}: {np.mean(is_bad & (widths <= width)):.1%} of "
        f"the answers miss by over 10% without it, and "
        f"{np.mean(widths[errors < 0.05] > width):.0%} of those within 5% have it."
    )
    return width


def plot(checked: list[tuple[Record, dict[str, Measurement]]], path: Path) -> None:
    figure, (axes,) = new_figure(1, 1, (5.6, 3.9))
    levels = 100 * np.array(LEVELS)
    axes.fill_between(levels, levels - 5, levels + 5, color="#eeeeee", label="within 5 points")
    axes.plot(levels, levels, "--", color=BEHAVIOR)
    for method in (*METHODS, "auto"):
        colour = TARGET if method == "auto" else method_colour(method)
        axes.plot(
            levels, 100 * np.array(coverage(checked, method)), "o-", color=colour, label=method
        )
    axes.set(
        xlabel="level asked for (%)",
        ylabel="intervals that cover (%)",
        xticks=levels,
        title="Coverage on families left out of the fit",
    )
    axes.legend(frameon=False)
    saved(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--cache", type=Path, help="Keep the runs in this folder, and reuse them.")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        jobs = itertools.product(range(options.seeds), range(len(FAMILIES)))
        runs = joblib.Parallel(-1)(
            joblib.delayed(run)(family, seed, options.cache or Path(folder))
            for seed, family in jobs
        )
    records = [Record(*each) for found in runs for each in found]
    samples = {method: Sample.of(records, method) for method in METHODS}
    without = {
        family: {method: each.fit(family) for method, each in samples.items()}
        for family in dict.fromkeys(each.family for each in records)
    }
    checked = [(each, answers(each, without[each.family])) for each in records]

    def miscalibration(exponent: float) -> float:
        calibration()["level_exponent"] = exponent
        found = [coverage(checked, method) for method in (*METHODS, "auto")]
        return float(np.square(np.subtract(found, LEVELS)).sum())

    calibration()["level_exponent"] = exponent = min(
        np.arange(1, 4.1, 0.5).tolist(), key=miscalibration
    )
    print("| method | answered | median error | median half-width | covers at 80% | 90% | 95% |")
    print("| --- " * 7 + "|")
    for method in (*METHODS, "auto"):
        rows = [(each.truth, found[method]) for each, found in checked if method in found]
        error = np.median([abs(each.value / truth - 1) for truth, each in rows])
        width = np.median([each.half_width() / abs(truth) for truth, each in rows])
        shares = " | ".join(f"{each:.0%}" for each in coverage(checked, method))
        print(f"| {method} | {len(rows)} | {error:.1%} | {width:.1%} | {shares} |")
    for family in without:
        own = [each for each in checked if each[0].family == family]
        print(f"{family}: {coverage(own, 'auto')[-1]:.0%} cover at 95%")
    print(f"Differences: {differences(checked):.0%} cover at 95%")
    fitted = {
        "format_version": 1,
        "level_exponent": exponent,
        "doubtful_width": doubtful_width(checked),
        "weights": {method: each.fit() for method, each in samples.items()},
    }
    print(text := json.dumps(fitted, indent=2))
    if options.write:
        (ROOT / "coptd_gym/reports/calibration.json").write_text(f"{text}\n")
        plot(checked, ROOT / "docs/images/calibration.png")


if __name__ == "__main__":
    main()
