"""tanh in vector instructions. Without AVX-512, NumPy's takes half of a network's time."""

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.compiled import kernel

_FLAT = 7.5  # Beyond this, tanh is within 1e-6 of ±1.
_TERMS = 12


def fast_tanh(z: Array) -> Array:
    """Within 1e-6, in single precision."""
    z = np.ascontiguousarray(z, np.float32)
    out = np.empty_like(z)
    _fill(z.reshape(-1), out.reshape(-1))
    return out


@kernel
def _fill(z: Array, out: Array) -> None:
    """Lambert's fraction x / (1 + x² / (3 + x² / (5 + …))), from the inside, dividing once."""
    flat = np.float32(_FLAT)
    for i in range(len(z)):
        x = flat if z[i] > flat else -flat if z[i] < -flat else z[i]
        above, below = np.float32(2 * _TERMS + 1), np.float32(1)
        for k in range(_TERMS):
            above, below = np.float32(2 * (_TERMS - k) - 1) * above + x * x * below, above
        out[i] = x * below / above
