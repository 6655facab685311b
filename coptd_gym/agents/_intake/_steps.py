"""Steps on their way into a kernel: checked one by one, held as bytes, and run as a block."""

import functools
import math
import struct
from typing import Any, NamedTuple

import numpy as np

from coptd_gym import _checks, _columns, _observations
from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.logs import Transition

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
    """What a kernel needs of consecutive steps, besides their features."""

    reward: Array
    rho: Array
    terminated: Array
    start: Array  # of an episode
    slot: Array  # the stream's number within the agent
    behavior_prob: Array  # only for the agents that need it


def _numbers(obs: Any) -> tuple[list[float], tuple[int, ...]]:
    if type(obs) is int:
        return [obs], ()
    if not (type(obs) is np.ndarray and obs.dtype.kind in "fiub"):
        obs = _observations.as_array(obs)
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
        reward = _checks.one_number("reward", reward)
    if type(rho) is not float:
        rho = _checks.one_number("rho", rho)
    prob = getattr(step, "behavior_prob", None)
    prob = math.nan if prob is None else _checks.one_number("behavior_prob", prob)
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
            _columns.cleaned(
                {name: [each] for name, each in zip(step._fields, fields, strict=True)}
            )["stream"][0]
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


def make_block(columns: dict[str, Array], slot: Array, ended: Array) -> Block:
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
    )


@kernel
def _mark_starts(first: Array, stops: Array, slot: Array, ended: Array, start: Array) -> None:
    for t in range(len(first)):
        start[t] = first[t] | ended[slot[t]]
        ended[slot[t]] = stops[t]
