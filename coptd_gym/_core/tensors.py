"""Tensors and distributions of PyTorch and JAX, as plain arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

_PLAIN = (np.ndarray, float, int, str)


def is_distribution(result: Any) -> bool:
    return hasattr(result, "log_prob") and hasattr(result, "batch_shape")


def base_of(law: Any) -> Any:
    """A PyTorch distribution without its `Independent` wrapper."""
    return law.base_dist if type(law).__name__ == "Independent" else law


def plain(result: Any) -> Any:
    """Tensors become arrays, and a distribution over discrete actions its probabilities."""
    if isinstance(result, _PLAIN):
        return result
    if isinstance(result, list | tuple):
        is_plain = not result or isinstance(result[0], _PLAIN)
        return result if is_plain else type(result)(map(plain, result))
    if isinstance(result, dict):
        return {key: plain(part) for key, part in result.items()}
    if is_distribution(result):
        if not hasattr(law := base_of(result), "probs"):
            return result
        probs = plain(law.probs)
        probs = (
            np.stack([1 - probs, probs], axis=-1) if type(law).__name__ == "Bernoulli" else probs
        )
        return probs[0] if probs.ndim > 1 and len(probs) == 1 else probs
    if hasattr(result, "detach"):
        tensor = result.detach().cpu()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    return np.asarray(result) if hasattr(result, "block_until_ready") else result


class Plain:
    """A function whose results go through `plain`. A PyTorch module is given tensors."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._takes_tensors = False

    def __call__(self, obs: Any) -> Any:
        if not self._takes_tensors:
            try:
                return plain(self._function(obs))
            except (TypeError, AttributeError):
                if not any(
                    kind.__module__ == "torch.nn.modules.module"
                    for kind in type(self._function).__mro__
                ):
                    raise
        result = plain(_forward(self._function, obs))
        self._takes_tensors = True
        return result


def _forward(module: Any, obs: Any) -> Any:
    import torch

    weight = next(module.parameters(), torch.zeros(1))
    try:
        with torch.no_grad():
            return module(torch.as_tensor(obs, dtype=weight.dtype, device=weight.device))
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The module does not take the observation as a tensor ({error}). Pass a function that "
            "prepares its input, such as: lambda obs: net(torch.as_tensor(obs).float()).softmax(-1)"
        ) from error
