"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

In the same number of steps it fits dynamics several times more closely than Adam does.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

_MOMENTUM, _VARIANCE, _STATISTICS = 0.95, 0.99, 0.95


class _Moments(NamedTuple):
    """Of one array. `statistics` and `bases` are for its two sides, or empty for a vector."""

    mean: Any
    square: Any
    statistics: tuple[Any, ...]
    bases: tuple[Any, ...]


class SoapState(NamedTuple):
    count: Any
    moments: list[_Moments]


def scale_by_soap() -> Any:
    """For a list of arrays. Call `with_new_bases` on the state every few dozen steps."""

    def init(layers: Any) -> SoapState:
        def new(array: Any) -> _Moments:
            bases = tuple(jnp.eye(n, dtype=array.dtype) for n in array.shape if array.ndim == 2)
            return _Moments(0 * array, 0 * array, tuple(0 * each for each in bases), bases)

        return SoapState(jnp.zeros((), jnp.float32), [new(array) for array in layers])

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        count, steps, moments = state.count + 1, [], []
        unbias = jnp.sqrt(1 - _VARIANCE**count) / (1 - _MOMENTUM**count)
        for g, (mean, square, statistics, bases) in zip(gradients, state.moments, strict=True):
            rotated = bases[0].T @ g @ bases[1] if bases else g
            mean = optax.incremental_update(rotated, mean, 1 - _MOMENTUM)
            square = optax.incremental_update(rotated**2, square, 1 - _VARIANCE)
            step = unbias * mean / (jnp.sqrt(square) + 1e-12)
            if bases:
                step = bases[0] @ step @ bases[1].T
                statistics = optax.incremental_update(
                    (g @ g.T, g.T @ g), statistics, 1 - _STATISTICS
                )
            steps.append(step)
            moments.append(_Moments(mean, square, statistics, bases))
        return steps, SoapState(count, moments)

    return optax.GradientTransformation(init, update)


def with_new_bases(state: SoapState) -> SoapState:
    def eigenvectors(matrix: Any) -> Any:
        unit = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jnp.linalg.eigh(matrix / (jnp.trace(matrix) + 1e-30) + 1e-8 * unit)[1]

    def turned(old: _Moments) -> _Moments:
        if not old.bases:
            return old
        bases = tuple(map(eigenvectors, old.statistics))
        left, right = bases[0].T @ old.bases[0], old.bases[1].T @ bases[1]
        return _Moments(
            left @ old.mean @ right, left**2 @ old.square @ right**2, old.statistics, bases
        )

    return state._replace(moments=[turned(each) for each in state.moments])
