"""What every policy offers, and how the arrays and functions inside policies are read."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.batching import Batcher, copied
from coptd_gym._core.checks import Array
from coptd_gym._core.tensors import Plain
from coptd_gym.policies.contexts import Context, Contexts, alone

ArrayOrFunction: TypeAlias = ArrayLike | Callable[[Any], Any]


class Policy:
    """Base class of policies.

    >>> class Lazy(Policy):
    ...     def probs(self, obs):
    ...         return [0.9, 0.1]

    For discrete actions define `probs`. For any action space you may instead define
    `sample(obs, rng)` and `log_prob(obs, action)`; an object with those two needs no base class.
    """

    def probs(self, obs: Any) -> Any:
        """The probability of each action at one observation.

        >>> import coptd_gym as cg
        >>> cg.EpsilonGreedy([[0.0, 1.0]], epsilon=0.5).probs(0)
        array([0.25, 0.75])

        Args:
            obs: An observation, as the environment gives it.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define probs(obs).")

    def bound(self, n_actions: int, first_state: int) -> "Probabilities":
        """Internal. This policy's probabilities, for an environment with these sizes."""
        return Probabilities(self.probs, first_state)


class StateFunction:
    """A constant vector, a table with a row per state, or a function of the observation.

    Arrays are read live. A function is given whole batches where that changes no answer.
    """

    def __init__(self, source: Any, first_state: int = 0) -> None:
        self.source = source
        self.first_state = first_state
        self.is_table = not callable(source)
        if not self.is_table:
            self._function = Plain(source)
            self._batcher = Batcher(self._function)

    def __call__(self, obs: Any) -> Any:
        if not self.is_table:
            return self._function(obs)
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
        elif (answer := self._batcher.whole(observations)) is not None:
            return answer
        if isinstance(observations, np.ndarray) and observations.ndim == 1:
            observations = observations.tolist()
        return [copied(self(obs)) for obs in observations]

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
    """A policy's unchecked action probabilities. A `mask` says which actions are allowed."""

    is_fixed = False  # True if they can never change, so that they can be checked once
    info_keys: tuple[str, ...] = ()  # The entries of the info that the policy reads.
    has_memory = False
    action_sizes: tuple[int, ...] = ()  # These are the numbers of values of an action's parts.

    def one(self, obs: Any, context: Context | None = None, mask: Array | None = None) -> Any:
        if self.info_keys or self.has_memory:
            masks = None if mask is None else np.array([mask])
            return self.batch([obs], alone(context), masks)[0]
        return self._transform(self(obs), mask)

    def batch(
        self, observations: Any, contexts: Contexts = None, masks: Array | None = None
    ) -> Any:
        return self._transform(self.many(observations), masks)

    def _transform(self, probs: Any, mask: Array | None) -> Any:
        if mask is None:
            return probs
        probs = checks.floats("A masked policy's probabilities", probs)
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


def joint_mask(masks: Any, sizes: Sequence[int]) -> Array:
    """A flag for each joint action, if the last axis has the parts' masks end to end."""
    masks = np.asarray(masks)
    if len(sizes) < 2 or masks.shape[-1:] != (sum(sizes),):
        return np.asarray(masks)
    joint = np.ones((*masks.shape[:-1], 1), bool)
    for part in np.split(masks != 0, np.cumsum(sizes)[:-1], axis=-1):
        joint = (joint[..., :, None] & part[..., None, :]).reshape(*masks.shape[:-1], -1)
    return joint


def array_or_function(name: str, source: Any) -> Any:
    """A function as it is; an array as it is, so that it is read live; a list as an array."""
    if callable(source) or isinstance(source, np.ndarray):
        return source
    return checks.floats(name, source)


class _HasProbs(Protocol):
    def probs(self, obs: Any, /) -> Any: ...


class _HasDensity(Protocol):
    def sample(self, obs: Any, rng: np.random.Generator, /) -> Any: ...
    def log_prob(self, obs: Any, action: Any, /) -> Any: ...


class TrainedModel(Protocol):
    """A Stable-Baselines3 model, or its `policy`."""

    def predict(self, observation: Any) -> Any: ...


PolicyLike: TypeAlias = (
    Policy
    | Callable[[Any], Any]
    | ArrayLike
    | Mapping[Any, Any]
    | _HasProbs
    | _HasDensity
    | TrainedModel
)
"""A probability vector, a states × actions table, an action's name, a dict of action → probability,
a function of the observation, a `Policy`, or a Stable-Baselines3 model."""
