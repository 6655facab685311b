"""From values and a state ratio to returns with intervals.

This is the doubly robust estimate of Kallus and Uehara, arXiv:1909.05850, with COP-TD's ratio. An
episode's score is v(s₀) + Σ W ρ (r + γ v′ − q). Its bias is of the order of the error in q times
the error in W.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import kernel
from coptd_gym.agents._deep.horizons import SUMS, Horizons
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.reports.findings import beyond_the_log
from coptd_gym.reports.intervals import (
    QUANTITIES,
    Measurement,
    effective_sample_size,
    with_allowance,
)
from coptd_gym.reports.results import MethodResult, quantities_from

_MASS_RANGE = 0.2, 10.0  # Beyond this the ratio has failed, and so has the answer.
_USUAL_MASS = 0.5, 2.0


class Scored(NamedTuple):
    """One policy's sums by name, and what else a result needs."""

    totals: dict[str, Measurement]
    plain: dict[str, float]  # What the values say without the correction.
    masses: dict[str, float]  # Each should be 1.
    spreads: dict[str, float]  # How far each total moves with β.
    weights: Array  # By step, for the discounted return.
    shares: Array
    values: Array  # By step: Q, V and the next V of the discounted return.
    residual: float


@kernel
def _look_back(
    w: Array,
    rho: Array,
    start: Array,
    is_reset: Array,
    flow: Array,
    entering: Array,
    beta: float,
    out: Array,
) -> None:
    """W = γ ρ₋ ((1 − β) w₋ + β W₋), and W = 1 where an episode starts."""
    for t in range(len(out)):
        for k in range(len(flow)):
            out[t, k] = (entering[k] if is_reset[t] else w[t, k]) if start[t] else 0.0
            for j in range(0 if start[t] else k + 1):
                out[t, k] += (
                    rho[t - 1] * flow[j, k] * ((1 - beta) * w[t - 1, j] + beta * out[t - 1, j])
                )


def scored(
    data: PreparedLog, horizons: Horizons, outputs: Any, policy: int, rho: Array, beta: float
) -> Scored:
    q, v, log_w = (each[:, policy] for each in outputs)
    goes_on, is_reset = ~data.log.terminated[:, None], np.isin(np.arange(data.steps), data.resets)
    w, flow, n = np.exp(log_w, dtype=float), horizons.flow, horizons.ratios
    by_beta = np.empty((3, data.steps, n))
    for out, each in zip(by_beta, (beta, beta / 2, (1 + beta) / 2), strict=True):
        _look_back(w, rho, data.start, is_reset, flow[:n, :n].copy(), horizons.entering, each, out)
    by_beta *= rho[:, None] / len(data.resets)
    paid = np.column_stack([data.log.reward, data.log.reward, np.ones(data.steps)])[
        :, horizons.sum_of
    ]
    next_v = goes_on * v[data.after]
    delta, leaving = (
        paid + next_v @ flow.T - q[: data.steps],
        1 - goes_on * flow.sum(axis=1, dtype=float),
    )
    totals, plain, masses, spreads, staging = {}, {}, {}, {}, {}
    for name, heads in zip(SUMS, horizons.heads, strict=True):
        weights = by_beta[:, :, horizons.ratio_of[heads]]
        mass = np.einsum("btk,tk->b", weights, leaving[:, heads])
        terms = (
            np.einsum("btk,tk->bt", weights, delta[:, heads])
            / np.maximum(mass, _MASS_RANGE[0])[:, None]
        )
        starts, corrections = v[data.resets][:, heads].astype(float), terms.sum(axis=1)
        staging[name] = horizons.staging_error(starts.mean(axis=0))
        plain[name] = float(starts[:, 0].mean()) - staging[name]
        masses[name], spreads[name] = float(mass[0]), float(np.ptp(corrections))
        errors = data.by_block(terms[0] - terms[0].mean()) + data.start_terms(
            starts[:, 0], data.resets
        )
        totals[name] = Measurement(
            plain[name] + float(corrections[0]), errors, bias=abs(staging[name])
        )
    main, visits = (by_beta[0][:, heads].sum(axis=1) for heads in horizons.heads[:2])
    values = np.stack([q[: data.steps, 0], v[: data.steps, 0], next_v[:, 0]], dtype=float)
    residual = float(np.mean(delta[:, 0] ** 2))
    return Scored(
        totals, plain, masses, spreads, main, visits / (visits.sum() or 1), values, residual
    )


def result_from(data: PreparedLog, target: Scored, behavior: Scored, rho: Array) -> MethodResult:
    """The interval allows for the evidence that the values and the ratio are both wrong."""
    totals, overlap = {}, effective_sample_size(target.weights) / data.steps
    for name, total in target.totals.items():
        own, mass = behavior.totals[name].value, max(target.masses[name], 1e-9)
        size = max(abs(total.value), abs(own))
        gain = abs(total.value - own)
        evidence = {
            "noise": total.noise(),
            "size": size,
            "correction": abs(total.value - target.plain[name]),
            "spread": target.spreads[name],
            "gain": gain,
            "lost_mass": abs(math.log(mass / max(behavior.masses[name], 1e-9)))
            * max(gain, size / 4),
            "little_overlap": size * min(1.0, 0.01 / max(overlap, 1e-9)) ** 0.5,
            "distance": size * math.log(max(float(np.mean(rho**2)), 1.0)),
        }
        totals[name] = with_allowance(total, "neural", evidence)
    findings = []
    relative = {name: target.masses[name] / max(behavior.masses[name], 1e-9) for name in SUMS}
    if not all(_USUAL_MASS[0] < each < _USUAL_MASS[1] for each in relative.values()):
        failed = [
            quantity
            for quantity, each in zip(QUANTITIES, relative.values(), strict=True)
            if not _MASS_RANGE[0] < each < _MASS_RANGE[1]
        ]
        findings.append(beyond_the_log(tuple(failed)))
    return MethodResult(
        quantities_from(totals),
        quantities_from(behavior.totals),
        target.weights,
        target.shares,
        target.residual,
        totals["length"].value,
        findings,
        target.values,
        rests_on_rho=True,
        uncorrected={
            "discounted_return": target.plain["discounted"],
            "episode_return": target.plain["episode"],
        },
    )
