"""Reasons to doubt an answer, each as a sentence that says what would help."""

import math
from typing import NamedTuple

from coptd_gym.reports.intervals import Measurement

CLOSER = "Collect more steps, or use a behavior closer to the target."


class Finding(NamedTuple):
    """A warning that says what would help, and what it does to the intervals."""

    kind: str
    message: str
    unknown: tuple[str, ...] = ()  # the quantities of which the data can say nothing
    widening: float = 0.0  # as a share of the values


def beyond_the_log(unknown: tuple[str, ...] = ()) -> Finding:
    return Finding(
        "beyond_the_log",
        "The target goes where the data do not: it reaches states or takes actions that the log "
        f"lacks. {CLOSER}",
        unknown,
    )


def readable(name: str) -> str:
    """The name of a quantity or an estimator, in words."""
    return name.replace("_is", " IS").replace("per_", "per-").replace("_", " ")


def too_coarse(quantities: dict[str, Measurement]) -> list[Finding]:
    doubtful = [
        readable(name)
        for name, each in quantities.items()
        if each.bias == math.inf or each.bias > max(0.2 * abs(each.value), 2 * each.noise())
    ]
    message = (
        f"The features are too coarse for the {' and '.join(doubtful)}: different fits disagree, "
        "and the interval is wide to allow for it. Collect more steps, or pass finer features."
    )
    return [Finding("coarse_features", message)] if doubtful else []
