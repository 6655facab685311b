"""The checks that every method's result must pass."""

import numpy as np

from coptd_gym._core.errors import kind_of
from coptd_gym.evaluation.intervals import effective_sample_size
from coptd_gym.evaluation.methods.interface import CLOSER, Finding, Result
from coptd_gym.logs.outcomes import SUCCESS
from coptd_gym.logs.prepared import OUTCOME, PreparedLog
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.estimates import QUANTITIES


def diagnosed(data: PreparedLog, target: TargetActions, result: Result) -> Result:
    """The result with the warnings that hold whatever the method, and intervals to match."""
    tests = (_wrong_probabilities, _no_signal, _rare_rewards, _few_steps, _few_episodes, _endless)
    found = [test(data, target, result) for test in tests]
    return _allowing_for_rare_outcomes(data, result).warned(*found)


def _allowing_for_rare_outcomes(data: PreparedLog, result: Result) -> Result:
    """An unlucky log shows both a low total and little noise, so it may lack a few events."""
    quantities = dict(result.quantities)
    for name, signal in zip(data.outcomes, data.signals.T[1:], strict=True):
        total, count, events = (
            quantities[name],
            data.episodes or data.steps,
            np.count_nonzero(signal),
        )
        if is_success := name == OUTCOME + SUCCESS:  # Failures can be rare too.
            events = min(events, count - events)
        if events < min(20, data.steps / 10):
            size = 1.0 if is_success else np.abs(signal).max() or np.inf
            rarer = min(total.value, 1 - total.value) if is_success else total.value
            bias = total.bias + max(3 * size / count, 2 * abs(rarer) / max(events, 1))
            quantities[name] = total._replace(bias=bias)
    return result.changed(quantities=quantities)


def _wrong_probabilities(
    data: PreparedLog, target: TargetActions, result: Result
) -> Finding | None:
    if target.rho is None or target.rho_is_plausible():
        return None
    return Finding(
        "wrong_probabilities",
        f"The importance ratio averages {target.rho.mean():.4g}, not 1, so the behavior "
        "probabilities are wrong, or the target takes actions that the behavior hardly ever does, "
        "or was fitted on this log. Check that they belong to the policy that made the log.",
        QUANTITIES if result.rests_on_rho and abs(target.rho.mean() - 1) >= 0.02 else (),
    )


def _no_signal(data: PreparedLog, target: TargetActions, result: Result) -> Finding | None:
    reward = data.log.reward
    same_for_all = np.ptp(reward) == 0 and (reward[0] == 0 or not data.log.terminated.any())
    if not same_for_all or (target.rho is not None and np.allclose(target.rho, 1)):
        return None
    return Finding(
        "no_signal",
        f"Every step in the data earns {reward[0]:g} and none reaches a goal, so the data cannot "
        "show whether the target goes somewhere that differs. Use a behavior that sometimes "
        "reaches the goal, such as the target with some random actions.",
        QUANTITIES,
        is_of_rewards=True,
    )


def _rare_rewards(data: PreparedLog, target: TargetActions, result: Result) -> Finding | None:
    paid = np.count_nonzero(data.log.reward)
    if not 0 < paid < min(20, data.steps / 10):
        return None
    # An unlucky log shows both a low value and little noise, so allow for two rewards more.
    return Finding(
        "rare_rewards",
        f"The whole answer rests on the {paid} steps that earn a reward. {CLOSER}",
        unknown=QUANTITIES if paid < 5 else (),
        widening=2 / paid,
        is_of_rewards=True,
    )


def _few_steps(data: PreparedLog, target: TargetActions, result: Result) -> Finding | None:
    size = effective_sample_size(result.weights)
    if size >= 200 or not result.rests_on_weights:
        return None
    return Finding(
        "few_steps",
        f"The effective sample size is only {size:.0f} of {data.steps:,} steps, so a few steps "
        f"decide the answer. {CLOSER}",
        () if size >= 10 else QUANTITIES,
    )


def _few_episodes(data: PreparedLog, target: TargetActions, result: Result) -> Finding | None:
    count = min(data.episodes, len(data.resets))
    for each in data.log.warnings:
        if kind_of(each) == "no_starts":
            return Finding("no_starts", each, tuple(result.quantities))
    if not 0 < count < 20:
        return None
    return Finding(
        "few_episodes",
        f"There are too few episodes ({count}) to show how episodes start and end, so the "
        "intervals are rough. Collect at least 20.",
        QUANTITIES[:2] if count < 3 else (),
    )


def _endless(data: PreparedLog, target: TargetActions, result: Result) -> Finding | None:
    if not data.episodes or data.time_limit is not None:
        return None
    longest, total = data.lengths.max(), result.quantities["episode_return"]
    is_vague = result.rests_on_rho and total.bias > max(
        abs(total.value), 2 * total.sampling_half_width()
    )
    if 0 < result.length <= 2 * longest and data.log.terminated.any() and not is_vague:
        return None
    is_near = (
        0 < result.length < 100 * longest and data.log.terminated.any() and not result.rests_on_rho
    )
    return Finding(
        "no_time_limit",
        f"The target's episodes may be far longer than any in the data ({longest:,} steps), and no "
        "time limit is known. If there is one, give it as the log's time_limit.",
        () if is_near else ("episode_return",),
    )
