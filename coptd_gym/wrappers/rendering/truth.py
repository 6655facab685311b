"""The exact answers that the charts show, on a task whose table is small."""

import contextlib
import math
from typing import NamedTuple

from coptd_gym import exact
from coptd_gym._core.checks import Array
from coptd_gym.envs.inspection import has_table, step_changer
from coptd_gym.exact.model import as_model
from coptd_gym.wrappers.single import OffPolicyEvaluationWrapper

_MOST_STATES = 1000


class Truth(NamedTuple):
    """The target's true figures as it is now.

    Attributes:
        long_run: Where no episode ends, the share of the target's steps in each state.
        value: The value averaged over `long_run`, or else over the start states.
    """

    quantities: dict[str, float]
    long_run: Array | None
    value: float
    ratio: Array | None


UNKNOWN = Truth({}, None, math.nan, None)


def truth_of(run: OffPolicyEvaluationWrapper, gamma: float) -> Truth:
    if not has_table(run.env) or step_changer(run.env):
        return UNKNOWN
    model, target = as_model(run.env), run.target
    if model.n_states > _MOST_STATES:
        return UNKNOWN
    goes_on = model.time_limit is None and not model.outcomes.terminated.any()
    quantities, long_run, value, ratio = UNKNOWN._replace(quantities={})
    # A policy with memory, an episode without end or a missing behavior has no closed form.
    with contextlib.suppress(ValueError):
        quantities["average_reward"] = exact.average_reward(model, target)
        if goes_on:
            long_run = exact.stationary_distribution(model, target)
            value = float(long_run @ exact.state_values(model, target, gamma))
        else:
            value = quantities["discounted_return"] = exact.discounted_return(model, target, gamma)
            quantities["episode_return"] = exact.episode_return(model, target)
    with contextlib.suppress(ValueError):
        ratio = None if run.behavior is None else exact.true_ratio(model, run.behavior, target)
    return Truth(quantities, long_run, value, ratio)
