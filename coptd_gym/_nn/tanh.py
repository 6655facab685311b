"""The activations in vector instructions. In NumPy they take half of a network's time."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import helper, kernel

_FLAT = 7.5  # Beyond this, tanh is within 1e-6 of ±1.
_TERMS = 12


def add_gated(h: Array, value: Array, gate: Array) -> None:
    """h += silu(value) · tanh(gate), within 1e-6, for contiguous arrays in single precision."""
    if not h.shape == value.shape == gate.shape or not h.flags.c_contiguous:
        raise ValueError("The arrays must be contiguous, and have one shape.")
    _add_gated(h.reshape(-1), value.reshape(-1), gate.reshape(-1))


@kernel
def _add_gated(h: Array, value: Array, gate: Array) -> None:
    one, two = np.float32(1), np.float32(2)
    for i in range(len(h)):
        half = value[i] / two
        h[i] += half * (one + _tanh(half)) * _tanh(gate[i])


@helper
def _tanh(z: np.float32) -> np.float32:
    """Lambert's fraction x / (1 + x² / (3 + x² / (5 + …))), from the inside, dividing once."""
    flat = np.float32(_FLAT)
    x = flat if z > flat else -flat if z < -flat else z
    above, below = np.float32(2 * _TERMS + 1), np.float32(1)
    for k in range(_TERMS):
        above, below = np.float32(2 * (_TERMS - k) - 1) * above + x * x * below, above
    return x * below / above
