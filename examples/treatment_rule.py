"""Judge a treatment rule from a CSV file: choose it on half the patients, judge it on the rest."""

import csv

import numpy as np
import polars as pl

import coptd_gym as cg


def write_visits(path: str, patients: int) -> None:
    """Simulated records, which stand for your own. Treatment helps the ill, and harms the well."""
    rng = np.random.default_rng(0)
    with open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["Patient", "Visit", "Status", "Decision", "Score"])
        for patient in range(patients):
            status = rng.choice(["ill", "well"])
            for visit in range(1, 6):
                decision = rng.choice(["treat", "wait"])
                chance = {"ill": (0.3, 0.6), "well": (0.9, 0.7)}[status][int(decision == "treat")]
                is_well = rng.random() < chance
                table.writerow([f"P{patient}", visit, status, decision, int(is_well)])
                status = "well" if is_well else "ill"


def main(patients: int = 4000) -> cg.Report:
    write_visits("visits.csv", patients)
    log = cg.read_log(
        "visits.csv",
        episode="Patient",
        step="Visit",
        obs="Status",
        action="Decision",
        reward="Score",
    )
    fit, judge = log.split(0.5, seed=0)

    scores = fit.to_frame().group_by("obs", "action").agg(pl.mean("reward")).sort("reward")
    rule = dict(scores.select("obs", "action").rows())  # each status keeps its best decision
    report = cg.evaluate(judge, lambda status: rule[status])
    print(rule, report, sep="\n")
    return report


if __name__ == "__main__":
    main()
