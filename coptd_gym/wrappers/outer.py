"""Action wrappers that lie around ours, and through which its actions and densities pass."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from coptd_gym.envs.inspection import layers
from coptd_gym.logs.kept import spaces_of


def wrappers_around(env: Any) -> list[Any]:
    """Call this from `reset`. A wrapper such as `ClipAction` then hands on None as it is.

    Gymnasium gives a wrapper no link to those around it, so they are found among the callers.
    """
    found, frame = [], inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "reset":
        frame = frame.f_back
    while frame is not None and (frame := frame.f_back) and frame.f_code.co_name == "reset":
        outer = frame.f_locals.get("self")
        for kind, hook in (
            (gym.ActionWrapper, "action"),
            (gym.vector.VectorActionWrapper, "actions"),
        ):
            if isinstance(outer, kind) and any(each is env for each in layers(outer)):
                found.append(outer)
                if hook not in vars(outer):
                    setattr(
                        outer,
                        hook,
                        functools.partial(_unless_none, getattr(type(outer), hook), outer),
                    )
    return found


def density_factor(wrappers: list[Any]) -> float:
    """What turns the density of an action outside these wrappers into that of the action inside.

    Raises:
        ValueError: If one of them changes continuous actions in a way that is not known.
    """
    factor = 1.0
    for each in wrappers:
        outside, inside = (spaces_of(env)[1] for env in (each, each.env))
        name = type(each).__name__
        if (
            name == "RescaleAction"
            and isinstance(outside, spaces.Box)
            and isinstance(inside, spaces.Box)
        ):
            widths = [
                (box.high - box.low)[np.isfinite(box.high - box.low)] for box in (outside, inside)
            ]
            factor *= float(np.prod(widths[0] / widths[1]))
        elif isinstance(inside, spaces.Box) and name != "ClipAction":
            raise ValueError(
                f"{name} changes the action after you chose it, and with it its density. Put that "
                "wrapper inside the off-policy evaluation wrapper."
            )
    return factor


def _unless_none(transform: Callable[[Any, Any], Any], wrapper: Any, action: Any) -> Any:
    return None if action is None else transform(wrapper, action)
