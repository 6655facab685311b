"""Features of numbered states."""

from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.observations import Space
from coptd_gym.features.base import Features, feature_count, is_builtin
from coptd_gym.features.rows import SparseRows, all_active, from_dense, unsigned

_MAX_TABULATED = 2**14


class Constant(Features):
    """One feature that is always 1, so every state gets the same value.

    >>> Constant()(7)
    array([1.])
    """

    n_features = max_active = 1
    has_one_active = True

    def cleaned_rows(self, rows: Array) -> Array:
        return rows

    def encode_cleaned(self, clean: Array) -> SparseRows:
        return SparseRows(np.zeros(len(clean), np.uint64))

    def constructor_arguments(self) -> dict[str, Any]:
        return {}


class StateFeatures(Features):
    """Features of the states `start`, `start + 1`, … `start + n_states - 1`."""

    obs_shape = ()

    def __init__(self, n_states: int, start: int) -> None:
        self.n_states = n_states
        self.start = checks.integer("start", start, -np.inf)

    def cleaned_rows(self, rows: Array) -> Array:
        if rows.ndim == 0 or rows.size != len(rows):
            raise ValueError(
                f"{type(self).__name__} takes one state number per observation, got shape "
                f"{rows.shape[1:]}. For vectors, use TileCoding or default_features(space)."
            )
        rows = rows.reshape(len(rows))
        if rows.dtype.kind == "f":
            odd = rows[(rows != np.floor(rows)) | (np.abs(rows) > 2**53)]
            if len(odd):
                raise self._outside(odd[0])
        states = unsigned(rows.astype(np.int64) - self.start if self.start else rows)
        if states.max(initial=0) >= self.n_states:  # negative ones have wrapped around
            raise self._outside(rows[np.argmax(states >= self.n_states)])
        return states

    def _outside(self, state: Any) -> ValueError:
        return ValueError(
            f"State {state} is outside {type(self).__name__}'s table of the whole numbers "
            f"{self.start} to {self.start + self.n_states - 1}. Size the features to the "
            "observation space."
        )

    def constructor_arguments(self) -> dict[str, Any]:
        return {"n": self.n_states, "start": self.start}


def _size_and_start(space: Space) -> tuple[int, int]:
    if not isinstance(space, spaces.Discrete):
        raise ValueError(
            f"These features need a Discrete space, got {space}. Use default_features(space)."
        )
    return int(space.n), int(space.start)


class OneHot(StateFeatures):
    """One feature for each of `n` states.

    >>> OneHot(3)(1)
    array([0., 1., 0.])

    Args:
        n: The number of states.
        start: The first state.

    Raises:
        ValueError: If `n` is out of range, or later for a state outside the table.
    """

    max_active = 1
    has_one_active = True

    def __init__(self, n: int, start: int = 0) -> None:
        self.n_features = feature_count("n", n)
        super().__init__(self.n_features, start)

    @classmethod
    def from_space(cls, space: Space) -> Self:
        """For the states of a `Discrete` space.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> cg.OneHot.from_space(gym.spaces.Discrete(16)).n_features
        16

        Args:
            space: The observation space.

        Raises:
            ValueError: For any other kind of space.
        """
        return cls(*_size_and_start(space))

    def encode_cleaned(self, clean: Array) -> SparseRows:
        return SparseRows(clean)


class Binary(StateFeatures):
    """A constant and the bits of the state's number, lowest first, for `n` states.

    >>> Binary(8)(6)
    array([1., 0., 1., 1.])

    Args:
        n: The number of states.
        start: The first state.

    Raises:
        ValueError: If `n` is out of range, or later for a state outside the table.
    """

    def __init__(self, n: int, start: int = 0) -> None:
        super().__init__(checks.integer("n", n), start)
        self.n_features = self.max_active = 1 + (self.n_states - 1).bit_length()
        if self.n_states > 2**53:
            raise ValueError(f"n must be at most 2**53, got {n}.")
        few = self.n_states <= _MAX_TABULATED
        self._table = self._bits(np.arange(self.n_states, dtype=np.uint64)) if few else None

    @classmethod
    def from_space(cls, space: Space) -> Self:
        """For the states of a `Discrete` space.

        >>> import coptd_gym as cg, gymnasium as gym
        >>> cg.Binary.from_space(gym.spaces.Discrete(16)).n_features
        5

        Args:
            space: The observation space.

        Raises:
            ValueError: For any other kind of space.
        """
        return cls(*_size_and_start(space))

    def encode_cleaned(self, clean: Array) -> SparseRows:
        return self._bits(clean) if self._table is None else self._table._replace(lookup=clean)

    def _bits(self, states: Array) -> SparseRows:
        columns = np.arange(self.n_features, dtype=np.uint64)
        bits = ((2 * states + 1)[:, None] >> columns) & 1
        return all_active(bits)


class FeatureTable(StateFeatures):
    """Row `s` of a states × features matrix.

    >>> FeatureTable([[1, 0], [1, 2]])(1)
    array([1., 2.])

    Args:
        matrix: States × features. It is copied.
        start: The state of its first row.

    Raises:
        ValueError: If the matrix is not finite, or later for a state outside it.
    """

    def __init__(self, matrix: ArrayLike, start: int = 0) -> None:
        self.matrix = checks.finite("matrix", checks.floats("matrix", matrix)).copy()
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise ValueError(f"matrix must be states × features, got shape {self.matrix.shape}.")
        super().__init__(len(self.matrix), start)
        self.matrix.flags.writeable = False
        self.n_features = self.matrix.shape[1]
        self._table = from_dense(self.matrix)
        self.max_active = self._table.indices.shape[1]
        self.is_nonnegative = bool(self.matrix.min() >= 0)
        self.has_one_active = self.max_active == 1 and bool((self.matrix.sum(axis=1) == 1).all())

    def encode_cleaned(self, clean: Array) -> SparseRows:
        if self.has_one_active:
            return SparseRows(self._table.indices[clean, 0])
        return self._table._replace(lookup=clean)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "start": self.start}


def listed_states(features: Features) -> int:
    """How many states built-in features keep a small table of, or 0."""
    if isinstance(features, Binary | FeatureTable) and is_builtin(features):
        return features.n_states * (features.n_states <= _MAX_TABULATED)
    return 0
