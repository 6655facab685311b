"""What a linear agent remembers of its steps, for `start_value` and `estimate`."""

import math
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import jumps
from coptd_gym._core.frames import Part
from coptd_gym._core.observations import Space, has_text, space_from_json, space_to_json
from coptd_gym.agents.steps import Block
from coptd_gym.features.rows import spelled_out
from coptd_gym.logs.transitions import Transitions

_COLUMNS = ("obs", "reward", "next_obs", "terminated", "truncated", "rho", "first", "stream")
_MOST_STEPS = 100_000
_MOST_NUMBERS = 2**21
_MOST_PARTS = 64


class Recent:
    """The features of all start states, summed, and the latest steps.

    Attributes:
        space: It rebuilds tuple and dict observations.
        has_old_targets: Whether the target is known to have changed during the steps.
    """

    def __init__(self) -> None:
        self.start_features, self.starts = np.zeros(0), 0
        self.space: Space | None = None
        self.has_old_targets = False
        self._parts: list[dict[str, Array]] = []

    def count_starts(self, block: Block, n_features: int) -> None:
        if block.start.any():
            rows = np.flatnonzero(block.start)
            phi = block.phi
            chosen = (
                phi._replace(indices=phi.indices[rows])
                if phi.lookup is None
                else phi._replace(lookup=phi.lookup[rows])
            )
            if not self.starts:
                self.start_features = np.zeros(n_features)
            np.add.at(self.start_features, *(each.ravel() for each in spelled_out(chosen)))
            self.starts += len(rows)

    def keep(self, columns: dict[str, Array]) -> None:
        limit = _limit(columns["obs"])
        if limit and not (self.space and has_text(self.space)):
            self._parts.append({name: np.array(columns[name][-limit:]) for name in _COLUMNS})
            while sum(len(each["rho"]) for each in self._parts[1:]) >= limit:
                del self._parts[0]
            if len(self._parts) > _MOST_PARTS:  # Steps that come singly would make a long list.
                self._parts[1:] = [_joined(self._parts[1:])]

    def log(self) -> Transitions | None:
        """The latest steps, with a gap marked wherever one does not follow from the last."""
        if not self._parts:
            return None
        columns: Any = self._columns()
        order = np.argsort(columns["stream"], kind="stable")
        columns = {name: each[order] for name, each in columns.items()}
        if len(order) > 1:
            columns["first"][1:] |= jumps(columns["obs"], columns["next_obs"]) & (
                np.diff(columns["stream"]) == 0
            )
        if not (columns["obs"] % 1).any():  # Single steps are held as floats.
            columns |= {name: columns[name].astype(np.int64) for name in ("obs", "next_obs")}
        return Transitions(
            action=np.zeros(len(order), int), observation_space=self.space, **columns
        )

    def contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        content = {
            "starts": self.starts,
            "space": space_to_json(self.space),
            "has_old_targets": self.has_old_targets,
        }
        arrays = {"start_features": self.start_features, **(self._columns() if self._parts else {})}
        return content, {f"recent.{name}": each for name, each in arrays.items()}

    def restore(self, content: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.starts, self.has_old_targets = content["starts"], content["has_old_targets"]
        self.start_features, self.space = (
            arrays["recent.start_features"],
            space_from_json(content["space"]),
        )
        if "recent.rho" in arrays:
            self._parts = [{name: arrays[f"recent.{name}"] for name in _COLUMNS}]

    def _columns(self) -> dict[str, Array]:
        whole = _joined(self._parts)
        return {name: each[-_limit(whole["obs"]) :] for name, each in whole.items()}


def _limit(obs: Array) -> int:
    """Images are not kept, since too few would fit to be of use."""
    shape = obs.shape[1:]
    return 0 if Part(shape, "").is_image else min(_MOST_STEPS, _MOST_NUMBERS // math.prod(shape))


def _joined(parts: list[dict[str, Array]]) -> dict[str, Array]:
    shapes = {name: (-1, *each.shape[1:]) for name, each in parts[0].items()}
    return {
        name: np.concatenate([each[name].reshape(shapes[name]) for each in parts])
        for name in _COLUMNS
    }
