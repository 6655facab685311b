"""What a policy may act on besides the observation: the step's info, and its own memory."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array

MASK = "action_mask"


class Context:
    """It belongs to one observation. Asking a policy twice about it gives one answer.

    Attributes:
        info: The entries of the environment's info that policies read.
        memory: Each policy's memory before this observation. It is empty as an episode starts.
        next_memory: The memory of each policy that has been asked, after this observation.
    """

    def __init__(self, info: Mapping[str, Any], memory: dict[Any, Any] | None = None) -> None:
        self.info, self.memory = info, memory or {}
        self.next_memory: dict[Any, Any] = {}

    def following(self, info: Mapping[str, Any]) -> "Context":
        """The context of the episode's next observation."""
        return Context(info, self.next_memory)


Contexts = Sequence[Context] | None


def contexts_from(info: Array | None, count: int) -> list[Context]:
    """From rows of a log's `info`."""
    if info is None:
        return [Context({}) for _ in range(count)]
    keys = info.dtype.names or ()
    rows = zip(*(info[key] for key in keys), strict=True)
    return [Context(dict(zip(keys, row, strict=True))) for row in rows]


def entries_of(contexts: Contexts, key: str) -> Array:
    """One entry of the info, for each context."""
    if contexts is None or any(key not in each.info for each in contexts):
        cure = (
            "Give the mask as a function of the observation, as in Masked(policy, mask), or log it."
            if key == MASK
            else "Collect the log with a behavior that names it in WithInfo(fn, keys=...)."
        )
        raise ValueError(f"The policy reads info[{key!r}], which is missing here. {cure}")
    return np.array([each.info[key] for each in contexts])


def info_reader(env: Any, keys: Iterable[str]) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
    """Copies these entries from a step's info. A mask may come from sb3-contrib's method."""
    keys = tuple(keys)
    has_method = MASK in keys and env is not None and env.has_wrapper_attr("action_masks")
    return functools.partial(_read_info, keys, env if has_method else None)


def _read_info(keys: tuple[str, ...], env: Any, info: Mapping[str, Any]) -> dict[str, Any]:
    found = {key: info_array(info[key]) for key in keys if key in info}
    if env is not None:
        found[MASK] = info_array(env.get_wrapper_attr("action_masks")())
    return found


def info_array(value: Any) -> Array:
    """A copy of an entry. Gymnasium's tuple of a mask for each part is laid end to end."""
    is_parts = isinstance(value, tuple) and value and isinstance(value[0], np.ndarray)
    return np.concatenate([each.ravel() for each in value]) if is_parts else np.array(value)


def alone(context: Context | None) -> Contexts:
    return None if context is None else [context]
