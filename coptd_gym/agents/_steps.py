"""Steps on their way into a kernel: checked one by one, held as bytes, and run as a block."""

import functools
import math
import struct
from typing import Any, NamedTuple

import numpy as np

from coptd_gym import _checks, _observations
from coptd_gym._checks import Array
from coptd_gym._compiled import kernel
from coptd_gym.logs import Transition

_SCALARS = ("reward", "rho", "terminated", "truncated", "first", "stream")


class Packed(NamedTuple):
    """A checked step. Every agent that takes it shares the same bytes."""

    data: bytes
    shape: tuple[int, ...]
    obs: list[float]
    next_obs: list[float]
    stream: int


class Block(NamedTuple):
    """What a kernel needs of consecutive steps, besides their features."""

    reward: Array
    rho: Array
    terminated: Array
    start: Array  # of an episode
    slot: Array  # the stream's number within the agent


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
    if not (math.isfinite(sum(there, sum(here, reward + rho))) and rho >= 0):
        _checks.number("reward", reward)
        _checks.finite("obs", np.array(here))
        _checks.finite("next_obs", np.array(there))
        _checks.number("rho", rho, 0)
    if shape != next_shape:
        raise ValueError(f"obs has shape {shape} and next_obs {next_shape}; they must be the same.")
    if type(stream) is not int or stream < 0:
        stream = _checks.integer("stream", stream, 0)
    if terminated:
        there = here  # a terminal observation is never looked up, so it may be off the table
    flags = bool(terminated), bool(truncated), bool(first)
    data = packer(len(here))(reward, rho, *flags, stream, *here, *there)
    return tuple.__new__(Packed, (data, shape, here, there, stream))


def unpack(data: bytearray, shape: tuple[int, ...]) -> dict[str, Array]:
    """The columns of packed steps."""
    size, count = math.prod(shape), len(_SCALARS)
    table = np.frombuffer(data).reshape(-1, count + 2 * size)
    dtypes = (float, float, bool, bool, bool, np.int64)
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
    return Block(columns["reward"], columns["rho"], columns["terminated"], start, slot)


@kernel
def _mark_starts(first: Array, stops: Array, slot: Array, ended: Array, start: Array) -> None:
    for t in range(len(first)):
        start[t] = first[t] | ended[slot[t]]
        ended[slot[t]] = stops[t]
