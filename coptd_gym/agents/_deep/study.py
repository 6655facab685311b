"""The network of `DeepCOPTD` on one log, from training to each target's result."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.agents._deep.scoring import result_from, scored
from coptd_gym.agents._least_squares.fitting import look_back_rate
from coptd_gym.logs.prepared import PreparedLog
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.results import MethodFailed, MethodResult

if TYPE_CHECKING:
    from coptd_gym.agents._deep.learning import Fitted, Lessons

_LEAST_EPISODES = 4
_MOST_ACTIONS = 64  # With more, a value for each action would cost more than it gains.


def neural_obstacle(data: PreparedLog, rho: Array | None) -> str | None:
    """Why the network cannot judge a target with these importance ratios, if it cannot."""
    if rho is None:
        return (
            "it needs importance ratios: a target with a density, and the behavior's probabilities "
            "as `behavior` or `behavior_prob`"
        )
    if min(data.episodes, len(data.resets)) < _LEAST_EPISODES:
        return f"it needs at least {_LEAST_EPISODES} episodes that end"
    return None


def lessons_of(data: PreparedLog, targets: list[TargetActions]) -> "Lessons":
    from coptd_gym.agents._deep.learning import Lessons  # This imports JAX.

    rho: Any = [each.rho for each in targets]
    is_few = data.actions is not None and data.actions.n <= _MOST_ACTIONS
    probs: Any = [each.probs if is_few else None for each in targets]
    by_action = all(each is not None for each in probs)
    return Lessons(
        np.column_stack(rho), np.stack(probs, axis=1, dtype=np.float32) if by_action else None
    )


def neural_results(
    data: PreparedLog,
    lessons: "Lessons",
    gamma: float,
    encoder: Callable[[Any], Any] | None,
    seed: int,
    effort: float = 1.0,
    earlier: "Fitted | None" = None,
) -> tuple[list[MethodResult], "Fitted"]:
    """Each target's result, and the networks, from which a later fit can go on."""
    from coptd_gym.agents._deep.learning import Learner  # This imports JAX.

    learner = Learner(data, lessons, gamma, encoder)
    fitted = learner.fit(seed, effort, earlier)
    outputs = learner.held_out(fitted)
    behavior = scored(data, learner.horizons, outputs, -1, np.ones(data.steps), 1.0)
    results = []
    for index, rho in enumerate(np.ascontiguousarray(lessons.rho.T)):
        target = scored(data, learner.horizons, outputs, index, rho, look_back_rate(rho))
        if not all(np.isfinite(each.value) for each in target.totals.values()):
            raise MethodFailed("its networks diverged in training")
        results.append(result_from(data, target, behavior, rho))
    return results, fitted
