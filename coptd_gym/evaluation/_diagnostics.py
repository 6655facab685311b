"""Reasons to doubt an answer, each as a sentence with a cure."""

from typing import NamedTuple

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation._data import Data
from coptd_gym.evaluation._ensemble import Answer
from coptd_gym.evaluation._ratios import Ratios

_CLOSER = "Collect more steps, or use a behavior closer to the target."


class Finding(NamedTuple):
    message: str
    voids: tuple[str, ...] = ()  # the quantities of which the data can say nothing
    widens: float = 0.0  # the intervals, by this share of the values


_ALL = ("discounted_return", "episode_return", "average_reward")


def effective_sample_size(weights: Array) -> float:
    """How many equally weighted steps the weighted ones are worth."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(weights.sum() ** 2 / (weights @ weights), posinf=0.0))


def ratios_average_one(ratios: Ratios) -> bool:
    """They must, if the behavior's probabilities are right and it covers the target."""
    rho = ratios.rho
    return bool(abs(rho.mean() - 1) <= 5 * rho.std() / np.sqrt(len(rho)) + 1e-4 + 3 / len(rho))


def findings(data: Data, ratios: Ratios, answer: Answer) -> list[Finding]:
    checks = (
        _wrong_probabilities,
        _no_signal,
        _rare_rewards,
        _uncovered,
        _few_steps,
        _few_episodes,
        _endless,
        _coarse,
    )
    return [found for check in checks if (found := check(data, ratios, answer))]


def _wrong_probabilities(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    if ratios.estimated or ratios_average_one(ratios):
        return None
    return Finding(
        f"The ratio ρ averages {ratios.rho.mean():.4g}, not 1, so the behavior probabilities are "
        "wrong, or the target takes actions that the behavior hardly ever does. Check that they "
        "belong to the policy that made the log.",
        () if answer.is_table or abs(ratios.rho.mean() - 1) < 0.02 else _ALL,
    )


def _no_signal(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    reward = data.log.reward
    same_for_all = np.ptp(reward) == 0 and (reward[0] == 0 or not data.log.terminated.any())
    if not same_for_all or np.allclose(ratios.rho, 1):
        return None
    return Finding(
        f"Every step in the data earns {reward[0]:g} and none reaches a goal, so the data cannot "
        "show whether the target goes somewhere that differs. Use a behavior that sometimes "
        "reaches the goal, such as the target with some random actions.",
        _ALL,
    )


def _rare_rewards(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    paid = np.count_nonzero(data.log.reward)
    if not 0 < paid < min(20, data.steps / 10):
        return None
    # An unlucky log shows both a low value and little noise, so allow for two rewards more.
    return Finding(
        f"The whole answer rests on the {paid} steps that earn a reward. {_CLOSER}",
        voids=_ALL if paid < 5 else (),
        widens=2 / paid,
    )


def _uncovered(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    if answer.is_table or answer.best.unknown:
        share, warn, void = answer.best.unknown, 0.05, 0.5
    else:
        # Only by extrapolating can a fit give steps a negative weight.
        weights = answer.best.main[0]
        share, warn, void = 1 - weights.sum() / max(np.abs(weights).sum(), 1e-300), 0.5, 0.8
        if ratios.estimated and ratios.rho.mean() < 0.85:
            share = 1.0
    if share <= warn:
        return None
    return Finding(
        f"The target goes where the data do not: it reaches states or takes actions that the log "
        f"lacks. {_CLOSER}",
        () if share < void else _ALL,
    )


def _few_steps(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    size = effective_sample_size(answer.best.main[0])
    if size >= 200:
        return None
    return Finding(
        f"The effective sample size is only {size:.0f} of {data.steps:,} steps, so a few steps "
        f"decide the answer. {_CLOSER}",
        () if size >= 10 else _ALL,
    )


def _few_episodes(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    if not 0 < data.episodes < 30:
        return None
    return Finding(
        f"There are too few episodes ({data.episodes}) to show how episodes start and end, so the "
        "intervals are rough. Collect at least 30.",
        _ALL[:2] if data.episodes < 3 else (),
    )


def _endless(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    if not data.episodes or data.time_limit is not None:
        return None
    length, longest = answer.best.uncorrected["length"], data.lengths.max()
    if 0 < length <= 2 * longest:
        return None
    return Finding(
        f"The target's episodes look far longer than any in the data ({longest:,} steps), and no "
        "time limit is known. If there is one, pass it to Transitions as time_limit.",
        () if 0 < length < 100 * longest else ("episode_return",),
    )


def _coarse(data: Data, ratios: Ratios, answer: Answer) -> Finding | None:
    doubtful = [
        name.replace("_", " ")
        for name, each in answer.quantities.items()
        if each.bias == np.inf
        or (not answer.is_table and each.bias > max(0.2 * abs(each.value), 2 * each.noise()))
    ]
    if not doubtful:
        return None
    if answer.is_table:
        return Finding(f"The data are too few to bound the {' or '.join(doubtful)}. {_CLOSER}")
    return Finding(
        f"The features are too coarse for the {' and '.join(doubtful)}: different fits disagree, "
        "and the interval is wide to allow for it. Collect more steps, or pass finer features."
    )
