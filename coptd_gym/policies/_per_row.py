"""A target that is known only on the rows of one log."""

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym.policies._actions import ActionIndex
from coptd_gym.policies._base import Policy, Probabilities
from coptd_gym.policies._choices import normalized


class PerRow(Policy):
    """The target's action probabilities for each row of a log, in the log's order.

    >>> import coptd_gym as cg
    >>> log = cg.read_log({"obs": [0, 1] * 50, "action": [0, 1, 1, 0] * 25,
    ...                    "reward": [1, 1, 0, 0] * 25}, terminated=True)
    >>> rows = [[1, 0], [0, 1]] * 50
    >>> round(cg.evaluate(log, cg.PerRow(rows)).episode_return.value, 2)
    1.0

    It cannot act, so it serves `evaluate`, `compare` and `for_target` on that log alone, and not
    the learned model.

    Args:
        matrix: logged steps × actions.

    Raises:
        ValueError: if a row is not a probability vector.
    """

    def __init__(self, matrix: ArrayLike) -> None:
        rows = _checks.floats("matrix", matrix)
        if rows.ndim != 2 or not rows.size:
            raise ValueError(f"PerRow takes a matrix of steps × actions, got shape {rows.shape}.")
        self.matrix = normalized("target", rows)

    def _prepared(self, n_actions: int, first_state: int) -> Probabilities:
        raise ValueError(
            "PerRow belongs to the rows of one log, and cannot act elsewhere. Give the policy as a "
            "function of the observation."
        )

    def _for_log(self, steps: int, actions: ActionIndex | None) -> Array:
        if actions is None:
            raise ValueError("PerRow needs discrete actions. Use Gaussian or Deterministic.")
        if self.matrix.shape != (steps, actions.n):
            raise ValueError(
                f"PerRow has shape {self.matrix.shape}, but the log has {steps:,} steps and "
                f"{actions.n} actions. Give a row for each step that the log kept; log.to_frame() "
                "lists them."
            )
        return np.asarray(self.matrix)
