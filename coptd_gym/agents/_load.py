"""Reading a checkpoint back."""

import importlib
from collections.abc import Callable
from typing import Any

from coptd_gym import _observations, _storage, features
from coptd_gym._checks import Array
from coptd_gym.agents._intake import CHECKPOINT_VERSION, Decay, with_arrays


def load(path: _storage.PathLike, **functions: Callable[[Any], Any]) -> Any:
    """The agent that `save` wrote, ready to continue exactly.

    >>> import coptd_gym as cg
    >>> cg.TD(cg.OneHot(3), gamma=0.9).save("agent.npz")
    >>> load("agent.npz")
    TD(OneHot, gamma=0.9)

    Args:
        path: the checkpoint.
        **functions: a file holds no code, so pass yours again under the same keywords:
            `features`, `ratio_features`, `ratio`, `alpha` and so on.

    Returns:
        An agent of the class that was saved.

    Raises:
        ValueError: if the file is cut, changed, foreign or from a newer release, or a
            function is missing.
    """
    content, arrays = _storage.read_archive(path, "checkpoint", CHECKPOINT_VERSION)
    described = content["settings"]
    needed = [name for name, part in described.items() if isinstance(part, dict) and "code" in part]
    if content["shared_features"] and "features" in needed and "features" in functions:
        functions.setdefault("ratio_features", functions["features"])
    if set(functions) != set(needed):
        call = "".join(f", {name}=..." for name in needed)
        raise ValueError(
            f"A checkpoint holds no code, so functions and FunctionFeatures are passed again, and "
            f"nothing else is. For {path}, call load(path{call})."
        )
    settings = {
        name: _supplied(name, functions[name], part) if name in needed else _rebuilt(part, arrays)
        for name, part in described.items()
    }
    if content["shared_features"]:
        settings["ratio_features"] = settings["features"]
    agent = getattr(importlib.import_module("coptd_gym.agents"), content["agent"])(**settings)
    agent._state = with_arrays(agent._state, arrays, "state.")
    agent._count, agent._diverged_at = content["steps"], content["diverged_at"]
    agent._shape = None if content["shape"] is None else tuple(content["shape"])
    agent._slots = {stream: slot for slot, stream in enumerate(content["streams"])}
    return agent


def _supplied(name: str, code: Any, description: dict[str, Any]) -> Any:
    n_features = description["n_features"]
    if n_features is None:
        return code
    if not isinstance(code, features.Features):
        return features.FunctionFeatures(code, n_features)
    if code.n_features != n_features:
        raise ValueError(
            f"The saved agent had {n_features} {name}, and these have {code.n_features}."
        )
    return code


def _rebuilt(description: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(description, dict):
        return description
    if "array" in description:
        return arrays[description["array"]]
    if "space" in description:
        return _observations.space_from_json(description["space"])
    if "decay" in description:
        return Decay(**description["decay"])
    arguments = {name: _rebuilt(part, arrays) for name, part in description["arguments"].items()}
    return getattr(features, description["features"])(**arguments)
