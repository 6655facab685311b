"""Steps on their way into a rule: checked one by one, held as bytes, and run as a block."""

import functools
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.columns import cleaned
from coptd_gym._core.compiled import kernel
from coptd_gym._core.frames import Frames
from coptd_gym._core.observations import Space, as_array, is_structured, restore_all
from coptd_gym.features.base import Features, is_builtin, safe_encode
from coptd_gym.features.rows import SparseRows
from coptd_gym.logs.transitions import Transition

_SCALARS = ("reward", "rho", "terminated", "truncated", "first", "stream", "behavior_prob")


class Packed(NamedTuple):
    """A checked step. Every agent that takes it shares the same bytes."""

    data: bytes
    shape: tuple[int, ...]
    obs: list[float]
    next_obs: list[float]
    stream: int
    largest_prob: float  # of the action, under either policy; NaN if the step does not say


class Block(NamedTuple):
    """Consecutive steps, as a rule reads them. Each field has an entry for every step."""

    reward: Array
    rho: Array
    terminated: Array
    start: Array  # of an episode
    slot: Array  # the stream's number within the agent
    behavior_prob: Array  # only for the agents that need it
    phi: SparseRows
    next_phi: SparseRows


def _numbers(obs: Any) -> tuple[list[float], tuple[int, ...]]:
    if type(obs) is int:
        return [obs], ()
    if not (type(obs) is np.ndarray and obs.dtype.kind in "fiub"):
        obs = as_array(obs)
    return (obs if obs.ndim == 1 else obs.ravel()).tolist(), obs.shape


@functools.cache
def packer(size: int) -> Any:
    return struct.Struct(f"{len(_SCALARS) + 2 * size}d").pack


def pack(step: Transition) -> Packed:
    """Check a step. This runs on every step of a user's loop, so it avoids NumPy where it can."""
    obs, _, reward, next_obs, terminated, truncated, rho, first, stream = step
    here, shape = _numbers(obs)
    there, next_shape = _numbers(next_obs)
    if type(reward) is not float:
        reward = checks.one_number("reward", reward)
    if type(rho) is not float:
        rho = checks.one_number("rho", rho)
    prob = getattr(step, "behavior_prob", None)
    prob = math.nan if prob is None else checks.one_number("behavior_prob", prob)
    is_usual = rho >= 0 and shape == next_shape and type(stream) is int and stream >= 0
    if not (is_usual and math.isfinite(sum(there, sum(here, reward + rho)))):
        # The checks of a whole log decide, and say what is wrong.
        fields = (
            np.reshape(here, shape),
            0,
            reward,
            np.reshape(there, next_shape),
            *step[4:6],
            rho,
            first,
            stream,
        )
        stream = int(
            cleaned({name: [each] for name, each in zip(step._fields, fields, strict=True)})[
                "stream"
            ][0]
        )
    if terminated:
        there = here  # a terminal observation is never looked up, so it may be off the table
    flags = bool(terminated), bool(truncated), bool(first)
    data = packer(len(here))(reward, rho, *flags, stream, prob, *here, *there)
    return tuple.__new__(Packed, (data, shape, here, there, stream, prob * max(rho, 1.0)))


def unpack(data: bytearray, shape: tuple[int, ...]) -> dict[str, Array]:
    """The columns of packed steps."""
    size, count = math.prod(shape), len(_SCALARS)
    table = np.frombuffer(data).reshape(-1, count + 2 * size)
    dtypes = (float, float, bool, bool, bool, np.int64, float)
    columns = {name: table[:, i].astype(dtypes[i]) for i, name in enumerate(_SCALARS)}
    columns["obs"] = table[:, count : count + size].reshape(-1, *shape)
    columns["next_obs"] = table[:, count + size :].reshape(-1, *shape)
    return columns


def make_block(
    columns: dict[str, Array], slot: Array, ended: Array, phi: SparseRows, next_phi: SparseRows
) -> Block:
    """Work out where episodes start. `ended` carries each stream's last step between blocks."""
    start = np.empty(len(slot), bool)
    slot = slot.view(np.uint64)
    stops = columns["terminated"] | columns["truncated"]
    if len(ended) == 1:
        start[0], start[1:], ended[0] = ended[0], stops[:-1], stops[-1]
        start |= columns["first"]
    else:
        _mark_starts(columns["first"], stops, slot, ended, start)
    return Block(
        columns["reward"],
        columns["rho"],
        columns["terminated"],
        start,
        slot,
        columns.get("behavior_prob", columns["rho"]),
        phi,
        next_phi,
    )


@kernel
def _mark_starts(first: Array, stops: Array, slot: Array, ended: Array, start: Array) -> None:
    for t in range(len(first)):
        start[t] = first[t] | ended[slot[t]]
        ended[slot[t]] = stops[t]


# A feed gives a rule's input for a slice of the steps. Making one checks them, so calling it
# cannot fail.
Feed = Callable[[slice], Any]


# Rows that are encoded already, by the features' id and whether they are of the next observation.
Known = dict[tuple[int, bool], SparseRows]


class Inputs:
    """`single` is the step as its caller gave it, where there is just one.

    `ahead` counts the steps that will be learned before these, and have not been yet.
    """

    def __init__(
        self,
        columns: dict[str, Array],
        space: Space | None,
        single: Transition | None = None,
        ahead: int = 0,
        known: Known | None = None,
    ) -> None:
        self._columns, self._space, self._single = columns, space, single
        self.ahead, self._known = ahead, known or {}

    def __len__(self) -> int:
        return len(self._columns["reward"])

    def originals(self) -> Any:
        """The observations, in the form that a user's function was written for."""
        if self._single is not None:
            return _as_batch(self._single.obs)
        return restore_all(self._space, self._columns["obs"])

    def encoded(self, features: Features, nonnegative: bool = False) -> Feed:
        if is_builtin(features):
            return _on_demand(features, self._columns["obs"])
        if (id(features), False) in self._known:
            return _sliced(self._known[id(features), False])
        rows = safe_encode(features, self.originals())
        if nonnegative and rows.values is not None:
            require_nonnegative(rows.values.min() >= 0)
        return _sliced(rows)

    def encoded_next(self, features: Features) -> Feed:
        """Terminal observations do not count, and may be anything, so others stand in for them."""
        if is_builtin(features):
            try:
                return _on_demand(features, self._columns["next_obs"])
            except ValueError:
                return _on_demand(features, self._without_terminals())
        if (id(features), True) in self._known:
            return _sliced(self._known[id(features), True])
        if self._single is None:
            observations = restore_all(self._space, self._without_terminals())
        else:
            step = self._single
            observations = _as_batch(step.obs if step.terminated else step.next_obs)
        return _sliced(safe_encode(features, observations))

    def _without_terminals(self) -> Array:
        columns = self._columns
        if isinstance(columns["obs"], Frames):
            both, count = np.concatenate([columns["obs"], columns["next_obs"]]), len(self)
            return both[np.arange(count) + count * ~columns["terminated"]]
        return np.where(columns["terminated"], columns["obs"].T, columns["next_obs"].T).T


def require_nonnegative(holds: bool) -> None:
    if not holds:
        raise ValueError(
            "COPTD's ratio features must not be negative. Shift them, or use LogCOPTD or LSCOP, "
            "which take any."
        )


def _as_batch(obs: Any) -> Any:
    return [obs] if is_structured(obs) or isinstance(obs, str) else np.array([obs])


def _on_demand(features: Features, observations: Array) -> Feed:
    clean = features.cleaned_rows(observations)
    return lambda part: features.encode_cleaned(clean[part])


def _sliced(rows: SparseRows) -> Feed:
    lookup = rows.lookup
    if lookup is None:
        return lambda part: rows._replace(indices=rows.indices[part])
    return lambda part: rows._replace(lookup=lookup[part])
