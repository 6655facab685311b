"""What every policy offers, and how the arrays and functions inside policies are read."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array

_PROBE_ROWS = 7


class Policy:
    """Base class of policies.

    >>> class Lazy(Policy):
    ...     def probs(self, obs):
    ...         return [0.9, 0.1]

    For discrete actions define `probs`. For any action space you may instead define
    `sample(obs, rng)` and `log_prob(obs, action)`; an object with those two needs no base class.
    """

    def probs(self, obs: Any) -> Any:
        """The probability of each action at one observation."""
        raise NotImplementedError(f"{type(self).__name__} does not define probs(obs).")

    def _prepared(self, n_actions: int, first_state: int) -> "Probabilities":
        """This policy's probabilities, for an environment with these sizes."""
        return Probabilities(self.probs, first_state)


class StateFunction:
    """A constant vector, a table with a row per state, or a function of the observation.

    Arrays are read live. A function is given whole batches once it has shown that it answers a
    batch as it answers each row, or that it takes nothing but batches.
    """

    def __init__(self, source: Any, first_state: int = 0) -> None:
        self.source = source
        self.first_state = first_state
        self.is_table = not callable(source)
        self._takes_batches: bool | None = None

    def __call__(self, obs: Any) -> Any:
        if not self.is_table:
            return self.source(obs)
        return self.source if self.source.ndim <= 1 else self.source[self._row(obs)]

    def many(self, observations: Sequence[Any] | Array) -> Any:
        """One result for each observation."""
        if self.is_table:
            if self.source.ndim <= 1:
                return np.broadcast_to(self.source, (len(observations), *self.source.shape))
            rows = np.asarray(observations)
            if rows.ndim == 1 and rows.dtype.kind in "iu":
                self._row(rows.min())
                self._row(rows.max())
                return self.source[rows - self.first_state]
        elif isinstance(observations, np.ndarray):
            if self._takes_batches is None and len(observations) > 1:
                self._takes_batches = _answers_batches(self.source, observations[:_PROBE_ROWS])
            if self._takes_batches:
                result = np.asarray(self.source(observations))
                if result.shape[:1] == (len(observations),):
                    return result
        if isinstance(observations, np.ndarray) and observations.ndim == 1:
            observations = observations.tolist()
        # Copies, since a function may hand back one array every time.
        return [_copied(self(obs)) for obs in observations]

    def _row(self, obs: Any) -> Any:
        shape = self.source.shape[:-1]
        if type(obs) is int and len(shape) == 1 and 0 <= obs - self.first_state < shape[0]:
            return obs - self.first_state
        index = np.ravel(obs) if not isinstance(obs, dict) else np.array([np.nan])
        if len(index) == len(shape) and not (index % 1).any():
            index = index.astype(np.int64) - self.first_state
            if ((index >= 0) & (index < shape)).all():
                return tuple(index)
        raise ValueError(
            f"The policy's table of shape {self.source.shape} has no row for the observation "
            f"{obs!r:.80}. Give a row for every state, or pass a function of the observation."
        )


class Probabilities(StateFunction):
    """A policy's unchecked action probabilities. `mask` says which actions are allowed."""

    is_fixed = False  # True if they can never change, so that they can be checked once
    reads_info = False

    def one(self, obs: Any, mask: Array | None = None) -> Any:
        return self._transform(self(obs), mask)

    def batch(self, observations: Any, masks: Array | None = None) -> Any:
        return self._transform(self.many(observations), masks)

    def _transform(self, probs: Any, mask: Array | None) -> Any:
        if mask is None:
            return probs
        probs = _checks.floats("A masked policy's probabilities", probs)
        allowed = probs * matching_mask(mask, probs)
        share = allowed.sum(axis=-1, keepdims=True) / probs.sum(axis=-1, keepdims=True)
        if (share == 0).any():
            raise ValueError(
                "The policy gives no probability to any action that the mask allows. Give an "
                "allowed action some."
            )
        return allowed / share


def matching_mask(mask: Any, per_action: Array) -> Array:
    allowed = np.asarray(mask) != 0
    if allowed.shape != per_action.shape or not allowed.any(axis=-1).all():
        raise ValueError(
            f"An action mask must have {per_action.shape[-1]} entries and allow at least one "
            f"action, got {mask!r:.80}."
        )
    return allowed


def array_or_function(name: str, source: Any) -> Any:
    """A function as it is; an array as it is, so that it is read live; a list as an array."""
    if callable(source) or isinstance(source, np.ndarray):
        return source
    return _checks.floats(name, source)


def _copied(result: Any) -> Any:
    return result.copy() if isinstance(result, np.ndarray | list) else result


def _answers_batches(function: Callable[[Any], Any], rows: Array) -> bool:
    whole = _tried(lambda: function(rows.copy()))
    if whole is None or whole.shape[:1] != (len(rows),):
        return False
    singles = rows.tolist() if rows.ndim == 1 else rows
    each = _tried(lambda: [_copied(function(row)) for row in singles])
    if each is None or each.ndim > 2:  # it was written for batches alone
        return whole.ndim == 2
    # With as many rows as outputs, a transposed answer could pass for a right one.
    ambiguous = whole.ndim == 2 and whole.shape == whole.T.shape and np.allclose(whole, whole.T)
    return whole.shape == each.shape and np.allclose(whole, each, 1e-4) and not ambiguous


def _tried(call: Callable[[], Any]) -> Array | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return np.array(call(), float)
        except Exception:  # whatever it raises, it does not take that kind of input
            return None
