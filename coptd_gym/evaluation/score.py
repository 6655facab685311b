"""The doubly robust score, as pure functions of arrays.

It is the estimate of Kallus and Uehara, arXiv:1909.05850, with the state ratio of COP-TD. Its bias
is of the order of the error in the values times the error in the ratio, so either may be wrong.
"""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import kernel
from coptd_gym.evaluation.intervals import Measurement

_LARGEST_DECAY = 0.9  # Above this, the trace adds noise and removes hardly any more bias.
_VARIANCE_GROWTH = 0.85  # The weights' variance is finite only while β² E[ρ²] is below 1.


def trace_decay(rho: Array) -> float:
    """The largest β at which the weights still have a moderate variance."""
    return min(_LARGEST_DECAY, float(np.sqrt(_VARIANCE_GROWTH / max(np.mean(rho**2), 1))))


def traced_weights(
    ratio: Array,
    rho: Array,
    is_first: Array,
    discount: Array,
    entering: Array,
    beta: float,
    trace: Array | None = None,
) -> Array:
    """Each step's weight W ρ, where W₀ = 1 and Wₜ = γ ρₜ₋₁ ((1 − β) wₜ₋₁ + β Wₜ₋₁).

    Arrays have a row for each step, and a column for each sum or each stage of a sum.

    Args:
        ratio: The fitted state ratio times the importance ratio, w ρ.
        rho: The importance ratio ρ.
        is_first: Whether a step begins an episode.
        discount: The matrix by which weight passes from one column to another in a step.
        entering: W at an episode's first step, for all steps alike or with a row for each.
        beta: At 0 only the fitted ratio counts, and at 1 only products of ρ.
        trace: The state of the recursion, which is changed in place so that a later call goes on.
    """
    weights = np.array(np.broadcast_to(entering, ratio.shape), float, order="C")
    trace = np.zeros(ratio.shape[1]) if trace is None else trace
    ratio, rho, discount = (np.ascontiguousarray(each, float) for each in (ratio, rho, discount))
    _fill_weights(ratio, rho, discount, np.ascontiguousarray(is_first), float(beta), trace, weights)
    return weights


@kernel
def _fill_weights(
    ratio: Array,
    rho: Array,
    discount: Array,
    is_first: Array,
    beta: float,
    trace: Array,
    weights: Array,
) -> None:
    for t in range(len(weights)):
        for k in range(len(trace)):
            if not is_first[t]:
                weights[t, k] = 0.0
                for j in range(k + 1):
                    if discount[j, k] != 0:
                        weights[t, k] += discount[j, k] * trace[j]
            weights[t, k] *= rho[t]
        for k in range(len(trace)):
            trace[k] = (1 - beta) * ratio[t, k] + beta * weights[t, k]


def doubly_robust(
    start_values: Array, start_blocks: Array, weighted_residuals: Array, blocks: Array
) -> Measurement:
    """The mean over episodes of v(s₀) + Σ W ρ (r + γ v′ − q).

    Args:
        start_values: v(s₀) for each episode.
        start_blocks: The independent block of steps in which each episode starts.
        weighted_residuals: W ρ (r + γ v′ − q) for each step, divided by the number of episodes.
        blocks: Each step's block, in ascending order.
    """
    count, size = len(start_values), blocks[-1] + 1
    influence = np.bincount(blocks, weighted_residuals - weighted_residuals.mean(), size)
    centred = (start_values - start_values.mean()) / np.sqrt(max(count * (count - 1), 1))
    influence += np.bincount(start_blocks, centred, size)
    return Measurement(float(start_values.mean() + weighted_residuals.sum()), influence)
