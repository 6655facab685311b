"""A log's columns: from what users have to clean arrays, with the usual mistakes named."""

from typing import Any

import numpy as np

from coptd_gym import _checks, _observations
from coptd_gym._checks import Array


def _plain(array: Array, dtype: Any = None) -> Array:
    # One memory layout, so that each kernel is compiled once.
    return np.require(array, dtype, ["C", "A", "W", "E"])


def rows(name: str, column: Any) -> Array:
    array = _observations.as_rows(column)
    if array.ndim == 0:
        raise ValueError(f"{name} must hold one entry per step, got {column!r:.80}.")
    return _plain(array)


def _one_per_step(name: str, array: Array) -> Array:
    if array.ndim == 0 or array.size != len(array):
        raise ValueError(f"{name} must hold one number per step, got shape {array.shape}.")
    return array.reshape(len(array))


def numbers(name: str, column: Any) -> Array:
    return _plain(_one_per_step(name, _checks.floats(name, column)))


def flags(name: str, column: Any) -> Array:
    if getattr(column, "dtype", None) == np.bool_:
        return _plain(_one_per_step(name, np.asarray(column)))
    values = numbers(name, column)
    odd = values[(values != 0) & (values != 1)]
    if len(odd):
        raise ValueError(f"{name} must hold True/False or 0/1, got {odd[0]}.")
    return values != 0


def streams(name: str, column: Any) -> Array:
    values = _one_per_step(name, np.asarray(column))
    if values.dtype.kind not in "iu":
        values = _checks.finite("stream", numbers("stream", values))
        if (values % 1).any():
            raise ValueError(f"stream must hold whole numbers, got {values[values % 1 > 0][0]}.")
    if len(values) and values.min() < 0:
        raise ValueError(f"stream must hold numbers of at least 0, got {values.min()}.")
    return _plain(values, np.int64)


_CONVERTERS = {
    **dict.fromkeys(("obs", "action", "next_obs"), rows),
    **dict.fromkeys(("reward", "rho", "behavior_prob"), numbers),
    **dict.fromkeys(("terminated", "truncated", "first"), flags),
    "stream": streams,
}


def structure_of(observations: Any) -> _observations.Space | None:
    """A space that can rebuild these observations, if they are tuples or dicts."""
    first = next(iter(observations), None)
    return _observations.space_like(first) if _observations.is_structured(first) else None


def cleaned(given: dict[str, Any]) -> dict[str, Array]:
    """The columns of a log as arrays. Those that are clean already are not copied."""
    columns = {name: _CONVERTERS[name](name, column) for name, column in given.items()}
    _check(columns)
    return columns


def _check(columns: dict[str, Array]) -> None:
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
        raise ValueError(f"The columns have different lengths ({listed}). Give one entry per step.")
    if not lengths["reward"]:
        raise ValueError("The log is empty. Give at least one step.")
    if columns["obs"].shape != columns["next_obs"].shape:
        raise ValueError(
            f"obs has shape {columns['obs'].shape} and next_obs {columns['next_obs'].shape}; "
            "they must be the same."
        )
    for name, column in columns.items():
        _checks.finite(name, column)
    if "rho" in columns and columns["rho"].min() < 0:
        raise ValueError(
            f"rho must be at least 0, got {columns['rho'].min()}. If it is a log-ratio, pass "
            "np.exp of it."
        )
    if "behavior_prob" in columns:
        probs, discrete = columns["behavior_prob"], columns["action"].dtype.kind != "f"
        check_behavior_prob(probs.min(), discrete)
        check_behavior_prob(probs.max(), discrete)


def check_behavior_prob(prob: float, discrete: bool) -> None:
    if prob < 0:
        raise ValueError(
            f"behavior_prob is negative ({prob:g}), like a log-probability. Pass np.exp of it."
        )
    if not 0 < prob < np.inf:
        raise ValueError(
            f"behavior_prob must be above 0 for an action that was taken, got {prob:g}. If it is "
            "a log-probability, pass np.exp of it."
        )
    if discrete and prob > 1 + 1e-5:
        raise ValueError(
            f"behavior_prob of a discrete action must be at most 1, got {prob:g}. Pass the "
            "probability of the action that was taken."
        )


def stream_slots(stream: Array) -> tuple[list[int], Array]:
    """The distinct streams, and each step's position among them."""
    if not stream.any():
        return [0], stream
    distinct, slots = np.unique(stream, return_inverse=True)
    return distinct.tolist(), slots


def check_order(columns: dict[str, Array], slots: Array, n_streams: int, who: str) -> None:
    """Refuse rows that do not follow one another within their stream and episode."""
    rows: Any = np.argsort(slots, kind="stable") if n_streams > 1 else slice(None)
    obs, next_obs, first = (columns[name][rows] for name in ("obs", "next_obs", "first"))
    fresh = first[1:] | (columns["terminated"] | columns["truncated"])[rows][:-1]
    if n_streams > 1:
        fresh |= np.diff(slots[rows]) != 0
    differs = obs[1:] != next_obs[:-1]
    suspects = np.flatnonzero(
        (differs.any(axis=tuple(range(1, obs.ndim))) if obs.ndim > 1 else differs) > fresh
    )
    here, promised = (each.astype(float) for each in (obs[suspects + 1], next_obs[suspects]))
    # One column may have been rounded to float32.
    breaks = np.nonzero(np.abs(here - promised) > np.minimum(1e-6 * np.abs(here), 0.5))[0]
    if len(breaks):
        before, row = np.arange(len(obs))[rows][suspects[breaks[0]] :][:2]
        raise ValueError(
            f"The rows look shuffled: next_obs of row {before} is not obs of row {row}, and {who} "
            "needs the steps in their order. Sort them by time, set `first` where an episode "
            "starts after a gap, and `stream` where several runs are interleaved."
        )
