"""From the evidence on a simulated total to its value and interval.

Networks that are trained alike err alike, so their spread is no interval. Every allowance here
comes from holding the model against the log.
"""

from typing import NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import Measurement, weighted_sum, with_allowance

_EXPECTED_ERROR = 0.02  # of a total, before the weighted errors on real steps have been seen


_INEXACT = 0.001  # a one-step error, in units of the change, from which the gain is in doubt
_MOST_DOUBT = 0.05
ByTotal = dict[str, Measurement]


class Check(NamedTuple):
    """Of one total.

    Attributes:
        novelty: The share of simulated steps further from the log than 99% of held-out ones are.
        error: The model's errors in value on real steps, weighted by the state ratio. To first
            order, that is what the simulated total lacks.
        weights: Those weights, for every step of the log.
        residual: The mean square of the errors, without the noise of the model's own draws.
    """

    novelty: float
    error: Measurement
    weights: Array
    residual: float


class Evidence(NamedTuple):
    """Each list has an entry for every level of noise that was tried."""

    totals: list[ByTotal]
    behavior: list[ByTotal]
    gaps: list[ByTotal]  # the behavior's logged totals less its simulated ones
    logged: ByTotal
    checks: dict[str, Check]
    share_out_of_range: float  # of the episodes
    share_clipped: float  # the share that met a bound of the space which the log never met
    one_step_error: float  # the one-step error that may be no noise, in units of the change
    unforeseen: dict[str, list[float]]  # what ends that the model misses could add
    strange_ends: dict[str, float]  # what is paid at simulated ends unlike the logged ones
    returns: list[Array]
    shares: Array  # of the target's visits, by logged step
    is_cloned: bool  # whether a network stood in for the behavior


def noise_weights(evidence: Evidence) -> Array:
    """How well each level of noise reproduces the behavior's logged rewards."""
    misfits = np.array(
        [
            np.mean(
                [
                    min(2 * abs(gap.value) / (gap.sampling_half_width() + 1e-300), 1e4) ** 2
                    for name, gap in gaps.items()
                    if name != "length"
                ]
            )
            for gaps in evidence.gaps
        ]
    ).clip(0, 1e6)
    # Where none fits, the model has other faults, and the best is little better than the rest.
    weights = np.exp(-(misfits - misfits.min()) / (2 + misfits.min()))
    return np.asarray(weights / weights.sum())


def behavior_total(evidence: Evidence, name: str) -> Measurement:
    return _anchored(evidence, evidence.behavior, name, 1.0 if _blames_clone(evidence) else None)


def _blames_clone(evidence: Evidence) -> bool:
    """Where single steps are predicted all but exactly, a gap is the stand-in's fault."""
    return evidence.is_cloned and len(evidence.totals) == 1


def target_total(evidence: Evidence, name: str) -> Measurement:
    total = _anchored(evidence, evidence.totals, name, 0.0 if _blames_clone(evidence) else None)
    check = evidence.checks[name]
    size, gain = abs(total.value), abs(total.value - behavior_total(evidence, name).value)
    expected = (_EXPECTED_ERROR * size) ** 2
    # The shift to the behavior's logged return has already removed some of the error.
    error = (
        check.error.value
        - total.value
        + noise_weights(evidence) @ [each[name].value for each in evidence.totals]
    )
    unsure = check.error.sampling_half_width() / 2  # This is about one standard error.
    trust = expected / (expected + unsure**2 + 1e-300)
    # A correction that is partly believed leaves this much of its own noise in doubt.
    terms = total.influence + trust**0.5 * check.error.influence
    # A behavior that earns the same by other means vouches for nothing, so the gain has a floor.
    stake = max(min(gain, size), 0.25 * size)
    roughness = min(1.0, evidence.one_step_error / _INEXACT) ** 2
    # The log says nothing of these episodes, so all that is at stake in them is in doubt.
    unvouched = evidence.share_out_of_range + evidence.share_clipped
    doubts = {
        "noise": total._replace(influence=terms).sampling_half_width(),
        "size": size,
        "novelty": check.novelty**1.5 * stake,
        "one_step_error": min(evidence.one_step_error, _MOST_DOUBT) * size,
        "gain": min(gain, size),
        "rough_gain": min(gain, size) * roughness,
        "real_steps": abs(error),
        "real_steps_beyond_noise": max(0.0, abs(error) - unsure),
        "real_steps_noise": 2 * unsure,
    }
    # Unforeseen ends come on top of whatever else moves the total that way.
    offsets, others = dict(total.offsets), [0.0, *total.offsets.values()]
    for side, each, furthest in zip(
        ("badly", "well"), evidence.unforeseen[name], (min(others), max(others)), strict=True
    ):
        offsets[f"episodes end unforeseen, {side}"] = each + furthest if each else 0.0
    bias = total.bias + unvouched * stake + evidence.strange_ends[name]
    found = Measurement(total.value + trust * error, terms, 0.0, bias, offsets)
    return with_allowance(found, "model", doubts)


def _anchored(
    evidence: Evidence, totals: list[ByTotal], name: str, share: float | None
) -> Measurement:
    """Averaged over levels of noise, and moved by a share of the model's gap for the behavior.

    By default that is the share which noise cannot explain.
    """
    weights = noise_weights(evidence)
    mean, gap = (
        weighted_sum([each[name] for each in levels], weights) for levels in (totals, evidence.gaps)
    )
    believed, offsets = share or 0.0, {}
    if share is None and abs(gap.value) > gap.sampling_half_width():
        believed = 1 - (gap.sampling_half_width() / gap.value) ** 2
        offsets["the behavior's gap is not shared"] = -believed * gap.value
    if len(totals) > 1:
        offsets["the behavior's gap is all shared"] = (1 - believed) * gap.value
        for level, (each, weight) in enumerate(zip(totals, weights, strict=True)):
            offsets[f"noise level {level}"] = (each[name].value - mean.value) * min(
                1.0, 10 * weight
            )
    terms = mean.influence + believed * gap.influence
    return Measurement(mean.value + believed * gap.value, terms, 0.0, mean.bias, offsets)
