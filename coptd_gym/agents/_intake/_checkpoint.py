"""The checkpoint format: an agent's settings as JSON, and its state as named arrays."""

import dataclasses
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym import _observations, _storage
from coptd_gym._checks import Array
from coptd_gym.agents._intake._keys import ARRAYS, KEYS, OPTIONAL
from coptd_gym.agents._intake._schedules import Decay
from coptd_gym.features import is_builtin

CHECKPOINT_VERSION = 1


def named_arrays(state: Any, prefix: str = "") -> dict[str, Array]:
    """Every array in nested dicts and named tuples, under its dotted path."""
    if isinstance(state, np.ndarray):
        return {prefix[:-1]: state}
    return {
        path: array
        for name, part in _parts(state, prefix).items()
        for path, array in named_arrays(part, f"{prefix}{name}.").items()
    }


def with_arrays(state: Any, arrays: dict[str, Array], prefix: str = "") -> Any:
    """The same structure around other arrays."""
    if isinstance(state, np.ndarray):
        return arrays[prefix[:-1]].view(state.dtype)
    parts = {
        name: with_arrays(part, arrays, f"{prefix}{name}.")
        for name, part in _parts(state, prefix).items()
        if name not in OPTIONAL or f"{prefix}{name}.{KEYS[name][0]}" in arrays
    }
    return parts if isinstance(state, dict) else type(state)(*parts.values()) if parts else state


def _parts(state: Any, prefix: str) -> dict[str, Any]:
    if hasattr(state, "_fields"):
        return dict(zip(KEYS[prefix.split(".")[-2]], state, strict=True))
    assert not isinstance(state, dict) or set(state) <= {*KEYS, *ARRAYS}
    return state if isinstance(state, dict) else {}


def is_per_stream(path: str) -> bool:
    return path.rpartition(".")[2].startswith("stream_")


def save(agent: Any, path: _storage.PathLike) -> None:
    if not type(agent).__module__.startswith("coptd_gym."):
        raise ValueError(
            f"cg.load could not rebuild your subclass {type(agent).__name__}. Use pickle for it."
        )
    arrays = named_arrays(agent._state, "state.")
    content = {
        "agent": type(agent).__name__,
        "settings": _describe(agent._settings, "settings", arrays),
        "steps": agent._count,
        "diverged_at": agent._diverged_at,
        "shape": agent._shape,
        "streams": list(agent._slots),
        "shared_features": agent._settings.get("ratio_features") is agent.features,
    }
    _storage.write_archive(path, "checkpoint", CHECKPOINT_VERSION, content, arrays)


def _describe(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, dict):
        return {name: _describe(part, f"{path}.{name}", arrays) for name, part in value.items()}
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, spaces.Space):
        return {"space": _observations.space_to_json(value)}
    if isinstance(value, Decay):
        return {"decay": dataclasses.asdict(value)}
    if is_builtin(value):
        arguments = _describe(value._arguments(), path, arrays)
        return {"features": type(value).__name__, "arguments": arguments}
    if callable(value):  # a user's code, which a file without pickle cannot hold
        return {"code": type(value).__name__, "n_features": getattr(value, "n_features", None)}
    return value
