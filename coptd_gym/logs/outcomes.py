"""Numbers beside the reward, such as costs and successes, as they are read from a run."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.tensors import plain

SUCCESS = "is_success"  # It is kept without being asked for, and counts at an episode's last step.
RewardWeights: TypeAlias = int | Sequence[float] | None
# A key may be rare, so it is called missing only once an episode has ended and the first number of
# steps has passed, or else after the second.
_PATIENCE = 1000, 10_000
VECTOR_REWARD = (
    "The reward is a vector. Say which entry is the reward, as in reward_weights=0, or give a "
    "weight for each entry. Every entry is then kept as an outcome."
)


def checked_names(outcomes: Any) -> tuple[str, ...]:
    names = () if outcomes is None else checks.several(outcomes)
    if not all(isinstance(each, str) and each for each in names):
        raise ValueError(f'outcomes must be names, such as ["cost"], got {outcomes!r:.80}.')
    return tuple(dict.fromkeys(names))


def split_reward(vectors: Array, weights: Any) -> tuple[Array, dict[str, Array]]:
    """The reward that `weights` make of vectors along the last axis, and each entry by its name."""
    size = vectors.shape[-1]
    if isinstance(weights, int | np.integer) and 0 <= weights < size:
        weights = np.eye(size)[weights]
    if np.shape(weights) != (size,):
        raise ValueError(
            f"The reward has {size} entries, so reward_weights must be an index below {size} or "
            f"that many weights, got {weights!r:.80}."
        )
    entries = {f"reward[{k}]": vectors[..., k] for k in range(size)}
    return vectors @ checks.vector("reward_weights", weights, size), entries


class OutcomeReader:
    """It takes the outcomes from each step's reward and info.

    Attributes:
        is_needed: Whether a step must be read even if its info lacks `is_success`.
    """

    def __init__(self, names: Any = None, reward_weights: RewardWeights = None) -> None:
        self.names, self.weights = checked_names(names), reward_weights
        self.is_needed = True  # The first step shows whether the reward is a single number.
        self._counts, self._keys = dict.fromkeys(self.names, 0), set[Any]()
        self._steps, self._has_ended = 0, False

    def __call__(
        self, reward: Any, info: Mapping[str, Any], ends: Any
    ) -> tuple[Any, dict[str, float] | None]:
        found: dict[str, Any] = {}
        if self.weights is not None:
            reward, found = split_reward(checks.floats("reward", reward).ravel(), self.weights)
        elif np.size(reward) != 1:
            raise ValueError(VECTOR_REWARD)
        for name in self.names:
            found[name] = _number(name, info[name]) if name in info else 0.0
            self._counts[name] += name in info
        if SUCCESS in info and SUCCESS not in found:
            with contextlib.suppress(ValueError):  # Nobody asked for it, so it must not stop a run.
                found[SUCCESS] = _number(SUCCESS, info[SUCCESS])
        self.is_needed = bool(self.names) or self.weights is not None
        self._steps, self._has_ended = self._steps + 1, self._has_ended or bool(ends)
        if not all(self._counts.values()):
            self._keys.update(info)
            if self._steps >= _PATIENCE[not self._has_ended]:
                self.check()
        return reward, found or None

    def check(self) -> None:
        """Refuse a name that no info has held."""
        if self._steps and (missing := [name for name, count in self._counts.items() if not count]):
            held = ", ".join(sorted(map(repr, self._keys))) or "nothing"
            raise ValueError(
                f"outcomes names {missing[0]!r}, but the info has not held that key in "
                f"{self._steps:,} steps. It holds {held:.300}. Name one of those, or put the key "
                "in every step's info."
            )

    def notes(self) -> list[str]:
        return [
            f"The info holds {name!r} on some steps only. It counts as 0 on the others."
            for name, count in self._counts.items()
            if 0 < count < self._steps and name != SUCCESS
        ]


def _number(name: str, value: Any) -> float:
    array = np.asarray(plain(value))
    number = float(array.item()) if array.size == 1 and array.dtype.kind in "biuf" else math.nan
    if not math.isfinite(number):
        raise ValueError(
            f"The outcome {name!r} must be one finite number at each step, got {value!r:.80}. "
            "Convert it in a wrapper, or leave it out of outcomes."
        )
    return check_success(number) if name == SUCCESS else number


def check_success(values: Any) -> Any:
    if np.min(values) < 0 or np.max(values) > 1:
        raise ValueError(
            f"{SUCCESS} must be true or false, or lie in [0, 1], got {np.max(values):g}."
        )
    return values


def by_name(column: Array) -> dict[str, Array]:
    """A column with a field for each outcome, as a dict."""
    return {name: column[name].astype(float) for name in column.dtype.names or ()}


def joined_outcomes(parts: list[dict[str, Array]], lengths: list[int]) -> dict[str, Array]:
    """Those that all parts have. A part without `is_success` had no success."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: np.concatenate(
            [part.get(name, np.zeros(count)) for part, count in zip(parts, lengths, strict=True)]
        )
        for name in names
        if name == SUCCESS or all(name in part for part in parts)
    }
