"""Tensors and distributions of PyTorch and JAX, as plain arrays."""

import contextlib
import inspect
import sys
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
        is_half = type(result) is np.ndarray and result.dtype == np.float16
        return _renormalised(result.astype(float), 2**-10) if is_half else result  # type: ignore[union-attr]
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
        if not tensor.is_floating_point():
            return tensor.numpy()
        is_half = tensor.element_size() == 2
        return _renormalised(tensor.double().numpy(), 2**-7) if is_half else tensor.double().numpy()
    return plain(np.asarray(result)) if hasattr(result, "block_until_ready") else result


def _renormalised(numbers: Any, precision: float) -> Any:
    """Probabilities in half precision sum to 1 only as nearly as that precision allows."""
    if not numbers.ndim or not numbers.size or numbers.min() < 0:
        return numbers
    totals = numbers.sum(axis=-1, keepdims=True)
    return numbers / totals if np.abs(totals - 1).max() <= 2 * precision else numbers


class Plain:
    """A user's function, whose results go through `plain`.

    It gets a copy of each observation, and cannot move the statistics of a batch normalisation. A
    PyTorch module is given tensors, and a batch of one if it takes nothing else.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._takes_tensors = False
        self._norms = _layers_with_statistics(function)

    def __call__(self, obs: Any) -> Any:
        obs = obs.copy() if type(obs) is np.ndarray else _copy_of(obs)
        if not (self._norms and (training := [each for each in self._norms if each.training])):
            return self._call(obs)
        try:
            for each in training:
                each.training = False
            return self._call(obs)
        finally:
            for each in training:
                each.training = True

    def _call(self, obs: Any) -> Any:
        if not self._takes_tensors:
            try:
                return plain(self._function(obs))
            except (TypeError, AttributeError):
                if not _is_module(self._function):
                    raise
        result = plain(self._forward(obs))
        self._takes_tensors = True
        return result

    def _forward(self, obs: Any) -> Any:
        import torch

        module: Any = self._function
        weight, errors = next(module.parameters(), torch.zeros(1)), []
        for adds_batch in (False, True):
            try:
                with torch.no_grad():
                    tensor = torch.as_tensor(obs, dtype=weight.dtype, device=weight.device)
                    result = plain(module(tensor[None] if adds_batch else tensor))
            except (RuntimeError, TypeError, ValueError, IndexError) as error:
                errors.append(error)
                continue
            is_stacked = adds_batch and isinstance(result, np.ndarray) and result.shape[:1] == (1,)
            return result[0] if is_stacked else result
        raise ValueError(
            f"The module does not take the observation as a tensor ({errors[0]}). Pass a function "
            "that prepares its input, such as: lambda obs: "
            "net(torch.as_tensor(obs).float()).softmax(-1)"
        ) from errors[0]


def _copy_of(obs: Any) -> Any:
    if isinstance(obs, dict):
        return {key: _copy_of(part) for key, part in obs.items()}
    if type(obs) is tuple:
        return tuple(map(_copy_of, obs))
    return obs.copy() if isinstance(obs, np.ndarray) else obs


def _is_module(thing: Any) -> bool:
    return "torch" in sys.modules and isinstance(thing, sys.modules["torch"].nn.Module)


def _layers_with_statistics(function: Any) -> list[Any]:
    """Of a module, or of those that a function or a method refers to."""
    if "torch" not in sys.modules:
        return []
    owner = getattr(function, "__self__", function)
    reached = [owner, *getattr(owner, "__dict__", {}).values()]
    if inspect.isfunction(function):
        with contextlib.suppress(ValueError):  # A variable that it closes over may not be set yet.
            found = inspect.getclosurevars(function)
            reached += [*found.nonlocals.values(), *found.globals.values()]
    layers = (layer for each in reached if _is_module(each) for layer in each.modules())
    return list(
        {id(each): each for each in layers if getattr(each, "track_running_stats", False)}.values()
    )
