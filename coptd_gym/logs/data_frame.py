"""A log as a data frame."""

from typing import TYPE_CHECKING, Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.forks import check_not_forked
from coptd_gym._core.frames import Frames
from coptd_gym._core.observations import Columns, Labels, Space
from coptd_gym.logs.runs import columns_of, episode_numbers

if TYPE_CHECKING:
    import polars


def to_frame(log: Any) -> "polars.DataFrame":
    import polars

    check_not_forked("polars")
    if isinstance(log.obs, Frames) and any(part.dtype == "text" for part in log.obs.parts):
        raise ValueError("A frame cannot hold these observations' text. Use log.save instead.")
    episode = episode_numbers(log)
    order, step = np.argsort(episode, kind="stable"), np.empty_like(episode)
    step[order] = np.arange(len(log)) - np.searchsorted(episode[order], episode[order])
    columns: dict[str, Any] = {"episode": episode, "step": step}
    spaces = {
        "action": log.action_space,
        **dict.fromkeys(("obs", "next_obs"), log.observation_space),
    }
    for name, column in columns_of(log).items():
        if column.dtype.names:
            prefix = "outcome." if name == "outcomes" else name.removesuffix("info")
            columns |= {f"{prefix}{key}": np.array(column[key]) for key in column.dtype.names}
        elif name not in ("first", "stream") or column.any():
            columns |= _spelled(name, np.asarray(column), spaces.get(name))
    return polars.DataFrame(columns)


def _spelled(name: str, column: Array, space: Space | None) -> dict[str, Any]:
    """A vector becomes a column for each entry, so that any file format can hold it."""
    if isinstance(space, Labels):
        return {name: np.array(space.labels)[column.astype(np.int64).ravel()]}
    if isinstance(space, Columns):
        edges = np.cumsum([np.prod(part.shape or (), dtype=int) for part in space.spaces])[:-1]
        parts = zip(space.names, np.hsplit(column, edges), space.spaces, strict=True)
        return {
            key: values
            for label, block, part in parts
            for key, values in _spelled(
                f"{name}.{label}", block if part.shape else block[:, 0], part
            ).items()
        }
    if column.ndim == 2:
        return {f"{name}_{entry}": values for entry, values in enumerate(column.T)}
    return {name: column}
