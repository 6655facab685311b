"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

In the same number of steps it fits dynamics several times more closely than Adam does. Importing
this imports JAX.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_MOMENTUM, _VARIANCE, _STATISTICS = 0.95, 0.99, 0.95
_WIDEST = 256  # A longer side of a matrix is not rotated, since that would cost more than it gains.


class _Moments(NamedTuple):
    """The state for one array. `statistics` and `bases` are None for a side that is not rotated."""

    mean: Any
    square: Any
    statistics: tuple[Any, Any]
    bases: tuple[Any, Any]


class SoapState(NamedTuple):
    steps: Any
    moments: list[_Moments]


def scale_by_soap() -> Any:
    """An Optax transformation. Call `with_new_bases` on its state every few dozen steps."""

    def init(network: Any) -> SoapState:
        def new(array: Any) -> _Moments:
            sides = array.shape if array.ndim == 2 else (_WIDEST + 1,) * 2
            left, right = (jnp.eye(n, dtype=array.dtype) if n <= _WIDEST else None for n in sides)
            zeros = jax.tree.map(jnp.zeros_like, (left, right))
            return _Moments(0 * array, 0 * array, zeros, (left, right))

        return SoapState(jnp.zeros((), jnp.float32), list(map(new, jax.tree.leaves(network))))

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        count, steps, moments = state.steps + 1, [], []
        unbias = jnp.sqrt(1 - _VARIANCE**count) / (1 - _MOMENTUM**count)
        arrays, structure = jax.tree.flatten(gradients)
        for g, (mean, square, statistics, (left, right)) in zip(arrays, state.moments, strict=True):
            rotated = _between(_transposed(left), g, right)
            mean = optax.incremental_update(rotated, mean, 1 - _MOMENTUM)
            square = optax.incremental_update(rotated**2, square, 1 - _VARIANCE)
            steps.append(
                _between(left, unbias * mean / (jnp.sqrt(square) + 1e-12), _transposed(right))
            )
            latest = None if left is None else g @ g.T, None if right is None else g.T @ g
            statistics = optax.incremental_update(latest, statistics, 1 - _STATISTICS)
            moments.append(_Moments(mean, square, statistics, (left, right)))
        return jax.tree.unflatten(structure, steps), SoapState(count, moments)

    return optax.GradientTransformation(init, update)


def with_new_bases(state: SoapState) -> SoapState:
    def eigenvectors(matrix: Any) -> Any:
        unit = jnp.eye(len(matrix), dtype=matrix.dtype)
        return jnp.linalg.eigh(matrix / (jnp.trace(matrix) + 1e-30) + 1e-8 * unit)[1]

    def turned(old: _Moments) -> _Moments:
        bases = jax.tree.map(eigenvectors, old.statistics)
        left, right = jax.tree.map(lambda new, before: new.T @ before, bases, old.bases)
        squared = jax.tree.map(jnp.square, (left, _transposed(right)))
        mean = _between(left, old.mean, _transposed(right))
        return _Moments(mean, _between(squared[0], old.square, squared[1]), old.statistics, bases)

    return state._replace(moments=[turned(each) for each in state.moments])


def _between(left: Any, matrix: Any, right: Any) -> Any:
    matrix = matrix if left is None else left @ matrix
    return matrix if right is None else matrix @ right


def _transposed(matrix: Any) -> Any:
    return None if matrix is None else matrix.T
