"""The observations of a run of steps, checked as a whole and then encoded block by block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym import _observations
from coptd_gym._checks import Array
from coptd_gym._observations import Space, restore_all
from coptd_gym.features import BuiltinFeatures, Features, SparseRows, is_builtin, safe_encode
from coptd_gym.logs import Transition

# Gives a kernel's input for a slice of the steps. Making one checks them; calling it cannot fail.
Feed = Callable[[slice], Any]
# Rows that are encoded already, by the features' id and whether they are of the next observation.
Known = dict[tuple[int, bool], SparseRows]


class Inputs:
    """`single` is the step as its caller gave it, where there is just one.

    `ahead` counts the steps that will be learned before these, and have not been yet.
    """

    def __init__(
        self,
        columns: dict[str, Array],
        space: Space | None,
        single: Transition | None = None,
        ahead: int = 0,
        known: Known | None = None,
    ) -> None:
        self._columns, self._space, self._single = columns, space, single
        self.ahead, self._known = ahead, known or {}

    def __len__(self) -> int:
        return len(self._columns["reward"])

    def originals(self) -> Any:
        """The observations, in the form that a user's function was written for."""
        if self._single is not None:
            return _as_batch(self._single.obs)
        return restore_all(self._space, self._columns["obs"])

    def encoded(self, features: Features, nonnegative: bool = False) -> Feed:
        if isinstance(features, BuiltinFeatures) and is_builtin(features):
            return _on_demand(features, self._columns["obs"])
        if (id(features), False) in self._known:
            return _sliced(self._known[id(features), False])
        rows = safe_encode(features, self.originals())
        if nonnegative and rows.values is not None:
            require_nonnegative(rows.values.min() >= 0)
        return _sliced(rows)

    def encoded_next(self, features: Features) -> Feed:
        """Terminal observations do not count, and may be anything, so others stand in for them."""
        if isinstance(features, BuiltinFeatures) and is_builtin(features):
            try:
                return _on_demand(features, self._columns["next_obs"])
            except ValueError:
                return _on_demand(features, self._without_terminals())
        if (id(features), True) in self._known:
            return _sliced(self._known[id(features), True])
        if self._single is None:
            observations = restore_all(self._space, self._without_terminals())
        else:
            step = self._single
            observations = _as_batch(step.obs if step.terminated else step.next_obs)
        return _sliced(safe_encode(features, observations))

    def _without_terminals(self) -> Array:
        columns = self._columns
        return np.where(columns["terminated"], columns["obs"].T, columns["next_obs"].T).T


def require_nonnegative(holds: bool) -> None:
    if not holds:
        raise ValueError(
            "COPTD's ratio features must not be negative. Shift them, or use LogCOPTD or LSCOP, "
            "which take any."
        )


def _as_batch(obs: Any) -> Any:
    return [obs] if _observations.is_structured(obs) else np.array([obs])


def _on_demand(features: BuiltinFeatures, observations: Array) -> Feed:
    clean = features._clean(observations)
    return lambda part: features._encode(clean[part])


def _sliced(rows: SparseRows) -> Feed:
    lookup = rows.lookup
    if lookup is None:
        return lambda part: rows._replace(indices=rows.indices[part])
    return lambda part: rows._replace(lookup=lookup[part])
