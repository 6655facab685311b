"""Letting `step(None)` pass through action wrappers that lie around ours."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from coptd_gym.envs.inspection import layers


def let_none_through(env: Any) -> None:
    """Call this from `reset`. A wrapper such as `ClipAction` then hands on None as it is.

    Gymnasium gives a wrapper no link to those around it, so they are found among the callers.
    """
    frame = inspect.currentframe()
    while frame is not None:
        outer = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
        for kind, hook in (
            (gym.ActionWrapper, "action"),
            (gym.vector.VectorActionWrapper, "actions"),
        ):
            is_around = isinstance(outer, kind) and any(each is env for each in layers(outer))
            if is_around and hook not in vars(outer):
                setattr(
                    outer, hook, functools.partial(_unless_none, getattr(type(outer), hook), outer)
                )
        frame = frame.f_back


def _unless_none(transform: Callable[[Any, Any], Any], wrapper: Any, action: Any) -> Any:
    return None if action is None else transform(wrapper, action)
