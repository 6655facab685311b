"""Steps as they come, and the latest of them as a log."""

import collections
import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from coptd_gym._core import checks
from coptd_gym._core.frames import Frames, Part, is_rich, leaves
from coptd_gym._core.observations import Space, as_array, in_order_of, restore_all
from coptd_gym.envs.inspection import Env, declared_limit, drift_warnings
from coptd_gym.logs.transitions import Transition, Transitions, joined

# The fields of a Transition, then the behavior's probability, and the infos before and after.
Row = tuple[Any, ...]
DEFAULT_KEEP = 200_000
_MOST_BYTES = 2**30
_RICH_ROWS_AT_ONCE = 256
_LEAST_KEPT = 1000


def stacked(
    rows: Iterable[Row],
    with_rho: bool = False,
    pool: dict[bytes, bytes] | None = None,
    **about: Any,
) -> Transitions:
    """`about` holds the log's spaces and its other keywords. `pool` holds frames to share."""
    *fields, probs, info, next_info = map(list, zip(*rows, strict=True))
    columns: dict[str, Any] = dict(zip(Transition._fields, fields, strict=True))
    if set(map(type, columns["reward"])) - {float, int, np.float64, np.float32}:
        columns["reward"] = [checks.one_number("reward", each) for each in columns["reward"]]
    if not (with_rho and np.isfinite(columns["rho"]).all()):
        del columns["rho"]
    # A density in very many dimensions may round to 0, and a deterministic policy has none.
    if 0 < (known := np.array(probs, float)).min() <= known.max() < np.inf:
        columns["behavior_prob"] = known
    if keys := [key for key in info[0] or () if all(each and key in each for each in info)]:
        columns["info"] = {key: [each[key] for each in info] for key in keys}
        columns["next_info"] = {
            key: [
                (after or {}).get(key, each[key])
                for each, after in zip(info, next_info, strict=True)
            ]
            for key in keys
        }
    if about.get("observation_space") is not None:
        about["observation_space"] = in_order_of(about["observation_space"], columns["obs"][0])
    if pool is not None and is_rich(columns["obs"][0]):
        columns["obs"] = Frames.of(columns["obs"], pool)
        columns["next_obs"] = Frames.of(columns["next_obs"], pool, columns["obs"])
    return Transitions(**columns, **about)


def step_of(row: Row) -> Transition:
    step = Transition(*row[:-2])
    step.infos = row[-2:]
    return step


def spaces_of(env: Any) -> tuple[Space, Space]:
    """Of one observation and one action."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def described(env: Env | VectorEnv) -> dict[str, Any]:
    """What a log should know of its environment."""
    observation_space, action_space = spaces_of(env)
    warnings = drift_warnings(env)
    return {
        "observation_space": observation_space,
        "action_space": action_space,
        "time_limit": declared_limit(env),
        "notes": warnings,
        "warnings": warnings,
    }


def bytes_per_step(obs: Any) -> int:
    """About how much memory a kept step takes. Of stacked frames, only one is new."""
    parts = [Part.of(leaf) for leaf in leaves(obs)]
    sizes = [
        math.prod(part.piece_shape if part.axis == 0 else part.shape)
        * np.dtype(part.dtype).itemsize
        for part in parts
        if part.dtype != "text"
    ]
    return 200 + sum(sizes) * (1 if is_rich(obs) else 2)


class KeptSteps:
    """The latest steps of a run.

    Adding a step only appends a tuple. Arrays are made when a log is asked for, except that images
    are stored in small batches as they come, so that each frame is held once.

    Attributes:
        limit: How many steps are kept.
        add: Takes one `Row`.
        refused: How many steps were left out because they were not finite.
    """

    def __init__(self, keep: int | None, example: Any) -> None:
        """Without `keep`, the limit follows from the size of the `example` observation."""
        size = bytes_per_step(example)
        if keep is None:
            self.limit = max(_LEAST_KEPT, min(DEFAULT_KEEP, _MOST_BYTES // size))
        else:
            self.limit = checks.integer("keep", keep, 0)
            if is_rich(example):
                checks.fits_in_memory(
                    f"keep={self.limit:,}", self.limit * size, "Keep fewer steps."
                )
        self._rows: collections.deque[Row] = collections.deque(maxlen=self.limit)
        self._is_rich = is_rich(example)
        self._parts: list[Transitions] = []
        self._pool: dict[bytes, bytes] = {}
        self._after_gap: set[int] = set()
        self.refused = 0

    @property
    def add(self) -> Callable[[Row], None]:
        return self._add_rich if self._is_rich else self._rows.append

    def __len__(self) -> int:
        return min(self.limit, len(self._rows) + sum(map(len, self._parts)))

    def add_log(self, log: Transitions) -> None:
        self._store()
        self._append(log)

    def log(self, **about: Any) -> Transitions:
        """`about` holds the log's spaces and its other keywords."""
        self._store()
        if not self._parts:
            raise ValueError("No kept step is usable, since each holds NaN or infinity.")
        whole = joined(self._parts)
        self._parts = [whole[len(whole) - self.limit :] if len(whole) > self.limit else whole]
        log = copy.copy(self._parts[0])
        if about.get("observation_space") is not None and log.observation_space is not None:
            first = restore_all(log.observation_space, log.obs[:1])[0]
            about["observation_space"] = in_order_of(about["observation_space"], first)
        vars(log).update(about)
        return log

    def _add_rich(self, row: Row) -> None:
        self._rows.append(row)
        if len(self._rows) >= min(self.limit, _RICH_ROWS_AT_ONCE):
            self._store()

    def _store(self) -> None:
        rows = list(self._rows)
        if not rows:
            return
        try:
            part = None if self._after_gap else stacked(rows, True, self._pool)
        except ValueError:
            part = None
        if part is None and (rows := self._usable(rows)):
            part = stacked(rows, True, self._pool)
        if part is not None:
            if isinstance(part.next_obs, Frames):  # The next steps start from these frames.
                self._pool = {cell: cell for cell in part.next_obs.cells.ravel().tolist()}
            self._append(part)
        self._rows.clear()

    def _append(self, part: Transitions) -> None:
        self._parts.append(part)
        while len(self._parts) > 1 and sum(map(len, self._parts[1:])) >= self.limit:
            del self._parts[0]

    def _usable(self, rows: list[Row]) -> list[Row]:
        """One bad step must not cost the others, so it becomes a gap."""
        shape = self._parts[-1].obs[0].size if self._parts else as_array(rows[0][0]).size
        usable = []
        for row in rows:
            obs, _, reward, after, terminated, *_, stream = row[:9]
            numbers = [as_array(obs), as_array(obs if terminated else after)]
            if (
                all(each.size == shape and np.isfinite(each).all() for each in numbers)
                and np.isfinite(reward).all()
            ):
                usable.append((*row[:7], True, *row[8:]) if stream in self._after_gap else row)
                self._after_gap.discard(stream)
            else:
                self.refused += 1
                self._after_gap.add(stream)
        return usable
