"""Checks on arguments. Each returns the clean value or raises a ValueError that quotes it."""

import contextlib
import difflib
import importlib
import math
import numbers
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_SURELY_FITS = 2**26  # bytes


def number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    open_low: bool = False,
    open_high: bool = False,
) -> float:
    """A finite number between two bounds."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    result = float(value) if is_number else math.nan
    on_open_end = (open_low and result == low) or (open_high and result == high)
    if not (math.isfinite(result) and low <= result <= high) or on_open_end:
        left = "(" if open_low or math.isinf(low) else "["
        right = ")" if open_high or math.isinf(high) else "]"
        raise ValueError(
            f"{name} must be a number in {left}{low:g}, {high:g}{right}, got {value!r}."
        )
    return result


def positive(name: str, value: Any) -> float:
    return number(name, value, 0.0, open_low=True)


def integer(name: str, value: Any, low: float = 1) -> int:
    """A whole number of at least `low`; 1e6 counts as one."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and value == int(value) and value >= low):
        bound = f" of at least {low}" if math.isfinite(low) else ""
        raise ValueError(f"{name} must be a whole number{bound}, got {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def floats(name: str, value: Any) -> Array:
    """A float64 array, which may share memory with `value`."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def finite(name: str, values: Array) -> Array:
    """The same array, once it is known to hold no NaN or infinity."""
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0]
        raise ValueError(
            f"{name} must be finite, got {np.atleast_1d(values)[tuple(where)]} at index "
            f"{where[0]}. Mend or drop that entry."
        )
    return values


def vector(name: str, value: Any, length: int) -> Array:
    """A fresh vector of finite numbers; a single number fills it."""
    values = finite(name, floats(name, value))
    if values.shape not in ((), (length,)):
        raise ValueError(f"{name} must hold {length} numbers, got shape {values.shape}.")
    return np.broadcast_to(values, (length,)).copy()


def fits_in_memory(what: str, n_bytes: float, cure: str) -> None:
    """Refuse, before allocating, what would take more than is free, or over half of all memory."""
    if n_bytes > _SURELY_FITS and n_bytes > (room := _room()):
        raise ValueError(
            f"{what} would need {min(n_bytes, 1e300) / 2**30:.3g} GiB of memory, and this process "
            f"can spare {room / 2**30:.3g} GiB. {cure}"
        )


def _room() -> float:
    import psutil

    memory = psutil.virtual_memory()
    limits = [memory.total]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) > 0:
                limits.append(max(cap - taken, 1))
        with contextlib.suppress(OSError, ValueError):  # This is a container's limit.
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return float(min(memory.available, *(each / 2 for each in limits if each > 0)))


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which the extra coptd-gym[{extra}] installs. "
            f'In your clone of coptd-gym, run: pip install ".[{extra}]"'
        ) from error


def one_number(name: str, value: Any) -> float:
    if isinstance(value, int | float | np.number):
        return float(value)
    array = floats(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got {value!r:.80}.")
    return float(array.item())


def nearest(word: str, options: Collection[str]) -> str:
    return difflib.get_close_matches(word, options, n=1, cutoff=0)[0]


def function_or_none(name: str, value: Any) -> Any:
    if value is not None and not callable(value):
        raise ValueError(f"{name} must be a function of the observation, got {value!r:.80}.")
    return value


def several(value: Any) -> tuple[Any, ...]:
    """A collection as a tuple. One name or number stands for a collection of one."""
    return tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
