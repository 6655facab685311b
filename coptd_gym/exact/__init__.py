"""Closed-form answers for finite MDPs.

Each function takes an environment that has `P` and `initial_state_distrib`, as Gymnasium's toy-text
ones do, or a `Model`.

>>> import gymnasium as gym, coptd_gym as cg
>>> chain = gym.make("coptd_gym/Chain-v0")
>>> td_fixed_point(chain, [0.49, 0.51], cg.Constant(), gamma=0.99).round(2)
array([88.08])
"""

from coptd_gym.exact.fixed_points import (
    cop_fixed_point,
    cop_operator,
    corollary_bound,
    etd_weighting,
    td_fixed_point,
    value_error,
)
from coptd_gym.exact.model import Model
from coptd_gym.exact.returns import (
    average_reward,
    discounted_return,
    episode_return,
    state_values,
    stationary_distribution,
    true_ratio,
)

__all__ = [
    "Model",
    "average_reward",
    "cop_fixed_point",
    "cop_operator",
    "corollary_bound",
    "discounted_return",
    "episode_return",
    "etd_weighting",
    "state_values",
    "stationary_distribution",
    "td_fixed_point",
    "true_ratio",
    "value_error",
]
