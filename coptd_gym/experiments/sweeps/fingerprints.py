"""What a sweep's runs depend on, so that a run is reused only where it would come out the same."""

import functools
import hashlib
import inspect
import json
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from coptd_gym.envs.inspection import creator_of, layers
from coptd_gym.experiments.problems.agent_spec import AgentSpec
from coptd_gym.experiments.problems.problem import Problem
from coptd_gym.experiments.problems.user_code import is_users, named_files


def environment_digest(problem: Problem) -> bytes:
    """Of how the environment is registered, and of the user's code behind it."""
    with problem.make_env() as env:
        spec, stack = env.unwrapped.spec, (*layers(env), env.unwrapped)
        kinds: list[Any] = [kind for each in stack for kind in type(each).__mro__]
        parts = [repr(getattr(env.spec, "max_episode_steps", None)).encode()]
    if spec is not None:
        parts.append(json.dumps(spec.kwargs, sort_keys=True, default=_described).encode())
        kinds.append(creator_of(spec))
    if ":" in problem.env:
        kinds.append(sys.modules[problem.env.partition(":")[0]])
    return hashlib.sha256(b"".join(parts + sorted(set(map(_code_of, kinds))))).digest()


def _code_of(thing: Any) -> bytes:
    module = inspect.getmodule(getattr(thing, "func", thing))
    if file := getattr(module, "__file__", None):
        return Path(file).read_bytes() if is_users(Path(file)) and Path(file).is_file() else b""
    if getattr(module, "__name__", "") != "__main__":
        return b""
    import cloudpickle

    return bytes(cloudpickle.dumps(thing))  # a notebook's code has no file


def _described(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def run_key(problem: Problem, environment: bytes, spec: AgentSpec, values: dict[str, Any]) -> str:
    content = [problem.content(), spec.agent, values]
    files = named_files([content[0], values], problem.folder)
    files += named_files(
        [spec.agent, {k: v for k, v in values.items() if "features" not in k}], spec.folder
    )
    text = json.dumps(content, sort_keys=True, default=_plain_data)
    parts = [
        text.encode(),
        _library_digest(),
        environment,
        *(file.read_bytes() for file in files if file.is_file()),
    ]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:24]


def _plain_data(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(
        f"A sweep cannot tell whether {value!r:.60} has changed between runs. Name it as "
        '"module:attribute".'
    )


@functools.cache
def _library_digest() -> bytes:
    """Of this package's source and its simulators' version: other code gives other results."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(
        b"".join([gym.__version__.encode(), *map(Path.read_bytes, sources)])
    ).digest()
