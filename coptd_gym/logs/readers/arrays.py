"""HDF5 files and NumPy archives."""

import math
import re
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from coptd_gym._core import checks, storage
from coptd_gym._core.checks import Array
from coptd_gym.logs.readers.names import usual_role
from coptd_gym.logs.readers.sheet import MAX_NESTING, Sheet, frame_of


def read_npz(path: Path) -> Sheet:
    arrays = storage.read_arrays(
        path, f"{path} is not an .npz file of plain arrays, or is damaged."
    )
    return sheet_of_arrays(arrays)


def read_hdf5(path: Path) -> Sheet:
    h5py = checks.import_extra("h5py", "hdf5")
    datasets: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:  # h5py visits no links, so none leads to another file
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            if name.count("/") >= MAX_NESTING or item.external or item.is_virtual:
                raise ValueError(f"{path}: {name} is nested too deep, or lies in another file.")
            datasets[name] = item

    try:
        with h5py.File(path, "r") as file:
            file.visititems(note)
            sizes = (math.prod(each.shape) * each.dtype.itemsize for each in datasets.values())
            storage.check_unpacked_size(path, sum(sizes))
            arrays = {
                name: np.array(each.asstr()[()], str)
                if h5py.check_string_dtype(each.dtype)
                else np.asarray(each[()])
                for name, each in datasets.items()
                if each.dtype.kind in "biuf" or h5py.check_string_dtype(each.dtype)
            }
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"{path} is not an HDF5 file, or is damaged: {error}") from error
    return sheet_of_arrays(_joined_episodes(arrays) or arrays)


def _joined_episodes(arrays: dict[str, Array]) -> dict[str, Array]:
    """Minari writes `episode_3/rewards`, and d3rlpy `rewards_3`."""
    episodes: dict[int, dict[str, Array]] = {}
    pattern = (
        r"(?P<name>.+)_(?P<number>\d+)"
        if "num_episodes" in arrays
        else r"episode_(?P<number>\d+)/(?P<name>.+)"
    )
    for key, array in arrays.items():
        if found := re.fullmatch(pattern, key):
            episodes.setdefault(int(found["number"]), {})[found["name"]] = array
    parts = [_episode(number, episodes[number]) for number in sorted(episodes)]
    shared = [name for name in (parts[0] if parts else ()) if all(name in each for each in parts)]
    return {name: np.concatenate([each[name] for each in parts]) for name in shared}


def _episode(number: int, arrays: dict[str, Array]) -> dict[str, Array]:
    steps = len(arrays.get("rewards", ()))
    columns = _one_row_a_step(arrays, steps) | {"episode": np.full(steps, number)}
    if "terminated" in arrays and not arrays["terminated"].ndim:
        is_last, ends = np.arange(steps) == steps - 1, bool(arrays["terminated"])
        columns |= {"terminated": is_last & ends, "truncated": is_last & (not ends)}
    return columns


def _one_row_a_step(arrays: dict[str, Array], steps: int) -> dict[str, Array]:
    """Observations and infos have a row more where they include the reset's."""
    columns: dict[str, Array] = {}
    for name, array in arrays.items():
        head, rows = name.partition("/")[0], len(array) if array.ndim else None
        if rows == steps + 1 and usual_role(head) == "obs":
            columns |= {name: array[:-1], f"next_{name}": array[1:]}
        elif rows == steps + 1 and head == "infos":
            columns[name] = array[1:]
        elif rows == steps or (rows is not None and usual_role(name)):
            columns[name] = array
    return columns


def sheet_of_arrays(arrays: dict[str, Array]) -> Sheet:
    """Arrays of other lengths than the rewards, such as settings, are no columns."""
    lengths = [
        len(each) for name, each in arrays.items() if each.ndim and usual_role(name) == "reward"
    ]
    lengths = lengths or [len(each) for each in arrays.values() if each.ndim]
    return Sheet.of(frame_of(_one_row_a_step(arrays, statistics.mode(lengths or [0]))))
