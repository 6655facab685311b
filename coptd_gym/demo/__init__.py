"""Two small networks for `Pendulum-v1`, to try the library on.

They are an earlier and a later checkpoint of one SAC run.

>>> new_actor([1.0, 0.0, 0.0]).shape
(1,)
"""

import functools
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coptd_gym.policies.kinds.continuous import Deterministic, Gaussian

__all__ = ["behavior", "new_actor", "old_actor", "target"]

_MOST_TORQUE = 2.0


def old_actor(obs: ArrayLike) -> NDArray[np.float32]:
    """The torque after 5,000 steps of training, at one observation or at each of a batch.

    >>> old_actor([1.0, 0.0, 0.0]).shape
    (1,)

    Args:
        obs: Pendulum's three numbers, or rows of them.
    """
    return _torque("old", obs)


def new_actor(obs: ArrayLike) -> NDArray[np.float32]:
    """The torque after 9,000 steps of training, at one observation or at each of a batch.

    >>> new_actor([1.0, 0.0, 0.0]).shape
    (1,)

    Args:
        obs: Pendulum's three numbers, or rows of them.
    """
    return _torque("new", obs)


behavior = Gaussian(old_actor, std=1.0)
"""The old network, with noise."""

target = Deterministic(new_actor)
"""The new network, without noise."""


def _torque(name: str, obs: ArrayLike) -> NDArray[np.float32]:
    x, (*hidden, last) = np.asarray(obs, np.float32), _layers(name)
    for layer in hidden:
        x = np.maximum(x @ layer[:-1] + layer[-1], 0)
    return np.asarray(_MOST_TORQUE * np.tanh(x @ last[:-1] + last[-1]))


@functools.cache
def _layers(name: str) -> list[NDArray[np.float32]]:
    """Each has its bias as its last row."""
    with resources.files(__name__).joinpath("pendulum.npz").open("rb") as file:
        saved = np.load(file)
        return [saved[f"{name}_{depth}"] for depth in range(3)]
