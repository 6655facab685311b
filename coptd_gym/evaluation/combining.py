"""Several methods' results as one. Nothing here knows a method by its name."""

import math

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import Measurement, calibration, weighted_sum
from coptd_gym.evaluation.methods.interface import Finding, Result
from coptd_gym.reports.estimates import QUANTITIES, Confidence, readable

# Trials contradict the log at these levels, for the return and for an outcome. Together they keep
# false alarms near one report in twenty.
_SURE, _SURER = 0.96, 0.995
_NAMED_FROM = 0.05  # A method with less weight than this is not named as part of the answer.


def combined(results: list[Result]) -> Result:
    """The first result is the primary one, whose warnings and pictures the answer keeps."""
    primary, *others = results
    quantities, behavior, used = {}, {}, np.zeros(len(results))
    for name in primary.quantities:
        parts = {each.method: each.quantities[name] for each in results}
        credits = [calibration()["second_estimator"] * each.is_calibrated for each in others]
        quantities[name], weights = pooled(parts, credits)
        behavior[name] = weighted_sum([each.behavior[name] for each in results], weights)
        used = np.maximum(used, weights)
    named = [results[i].method for i in np.argsort(-used, kind="stable") if used[i] >= _NAMED_FROM]
    return primary.changed(
        quantities=quantities,
        behavior=behavior,
        method="+".join(named),
        parts={each.method: each.quantities for each in results},
        uncorrected=next((each.uncorrected for each in results if each.uncorrected), None),
    )


def pooled(parts: dict[str, Measurement], credits: list[float]) -> tuple[Measurement, Array]:
    """One measurement from those of several methods, and the pooling weight of each.

    Each method after the first counts by its precision times its entry in `credits`. Their biases
    are taken to be independent, and the interval reaches towards each in proportion to its weight.
    """
    primary, *widths = (each.half_width() + 1e-300 for each in parts.values())
    weights = np.eye(len(parts))[0]
    if math.isfinite(primary):
        weights[1:] = np.multiply(credits, np.minimum(primary / np.array(widths), 1e6) ** 2)
    weights /= weights.sum()
    used = [each for each in zip(parts, weights, parts.values(), strict=True) if each[1]]
    if len(used) == 1:
        return used[0][2], weights
    mean = weighted_sum(list(parts.values()), weights)
    disagreement = {
        f"the {name} method": min(1.0, 2 * weight) * (part.value - mean.value)
        for name, weight, part in used
    }
    bias = math.hypot(*(weight * part.bias for _, weight, part in used))
    return mean._replace(bias=bias, offsets={**mean.offsets, **disagreement}), weights


def with_trials(
    result: Result,
    trials: dict[str, Measurement],
    behavior: dict[str, Measurement],
    confidence: Confidence,
    spread: float,
) -> Result:
    """A result from the log, pooled with the trials' quantities, unless they contradict it.

    `behavior` is what the trials' gains are over. One or two trials show too little of their own
    spread, so they borrow `spread`, which the log suggests for the episode return.
    """
    main = "episode_return" if "episode_return" in result.quantities else "average_reward"
    own_parts = result.parts | {"trials": {name: trials[name] for name in result.quantities}}
    trials = _borrowing(trials, spread)
    # A model that has learned from the trials can agree with them though the log does not.
    answers = result.quantities, result.without_trials() if result.without_trials else {}
    conflicts = {
        name: each
        for answer in answers
        for name, each in answer.items()
        if (name == main or name not in QUANTITIES)
        and _differ(
            each, trials[name], confidence._replace(level=_SURE if name == main else _SURER)
        )
    }
    if spread > 0 and "episode_return" in conflicts:
        # The log may as well be wrong about the spread, and the gap may be one odd episode's.
        gap = abs(trials["episode_return"].value - conflicts["episode_return"].value)
        trials = _borrowing(trials, max(spread, gap))
    quantities, baseline, shares = {}, {}, {}
    for name, own in result.quantities.items():
        pairs = [own, trials[name]], [result.behavior[name], behavior[name]]
        share = shares[name] = (
            1.0 if main in conflicts or name in conflicts else _share_of_trials(*pairs)
        )
        quantities[name], baseline[name] = (
            weighted_sum(each, [1 - share, share]) for each in pairs
        )
    method = f"{result.method}+trials" if shares[main] < 1 else "trials"
    pooled = result.changed(
        quantities=quantities, behavior=baseline, method=method, parts=own_parts
    )
    for name in [main] if main in conflicts else list(conflicts)[:1]:
        tried, logged = (each[name].estimate(confidence) for each in (trials, conflicts))
        message = (
            "The trials contradict the log: they put the "
            f"{readable(name) if name == main else name} at {tried}, and the log "
            f"at {logged}. So the trials decide. Either the model is "
            "wrong, or the environment has changed since the log was made. If it has, the gain is "
            "over the behavior as it did then, so log it afresh."
        )
        pooled = pooled.warned(Finding("contradicted", message))
    return pooled


def _borrowing(trials: dict[str, Measurement], spread: float) -> dict[str, Measurement]:
    own = trials["episode_return"]
    ((key, (_, mean)),) = own.trials.items()
    if len(mean.residuals) >= 3 or not spread > 0:
        return trials
    borrowed = own._replace(trials={key: (1.0, mean._replace(prior=spread))})
    return trials | {"episode_return": borrowed}


def _differ(one: Measurement, other: Measurement, confidence: Confidence) -> bool:
    _, low, high = one.minus(other).estimate(confidence)
    return not low <= 0 <= high and math.isfinite(high - low)


def _share_of_trials(target: list[Measurement], behavior: list[Measurement]) -> float:
    """The weight that gives the narrowest intervals for the quantity and for its gain together."""
    if math.isinf(target[0].half_width()):
        return 1.0

    def cost(share: float) -> float:
        own, other = (weighted_sum(each, [1 - share, share]) for each in (target, behavior))
        gain = own.minus(other).half_width()
        return own.half_width() * (gain if math.isfinite(gain) else 1.0)

    # An exact tie, as where both are unknown, goes to the log.
    return float(min(np.linspace(0, 1, 11), key=cost))
