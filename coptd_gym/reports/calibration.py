"""How much to allow for a method's own error, from the evidence that the log holds.

The numbers are in calibration.json, which scripts/calibrate.py fits and checks.
"""

import functools
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any


@functools.cache
def calibration() -> dict[str, Any]:
    text = resources.files("coptd_gym.reports").joinpath("calibration.json").read_text("utf-8")
    return dict(json.loads(text))


def allowance(weights: Mapping[str, float], evidence: Mapping[str, float]) -> float:
    """The bias to allow for at the 95% level. Each piece of evidence is in units of the value."""
    return sum(weight * evidence[name] for name, weight in weights.items())
