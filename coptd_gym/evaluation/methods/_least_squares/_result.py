"""A fit as a method's result."""

from coptd_gym.evaluation.data import Finding, Measurement
from coptd_gym.evaluation.methods._interface import MethodResult
from coptd_gym.evaluation.methods._least_squares._fit import Fit


def result_of(
    best: Fit,
    quantities: dict[str, Measurement],
    behavior: dict[str, Measurement],
    findings: list[Finding],
) -> MethodResult:
    length = best.uncorrected.get("length", float("inf"))
    return MethodResult(
        quantities,
        behavior,
        best.main[0],
        best.shares,
        best.residual,
        length,
        findings,
        best.main[1:],
    )
