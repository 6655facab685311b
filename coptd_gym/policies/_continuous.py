"""Policies over continuous actions."""

import math
from typing import Any

import numpy as np
import scipy
from gymnasium import spaces

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym.policies._base import Policy, StateFunction, array_or_function

NO_DENSITY = (
    "A deterministic policy over continuous actions has no density: the behavior never takes "
    "exactly its action, so every ratio would be zero. Give it to evaluate as Deterministic(fn), "
    "or add noise, as in Gaussian(mean, std=0.1)."
)


class Gaussian(Policy):
    """Independent normal noise around `mean`.

    >>> policy = Gaussian(mean=lambda obs: -obs[:1], std=0.5)
    >>> round(policy.log_prob(np.array([1.0, 0.0]), [-1.0]), 3)
    -0.226

    `mean` and `std` are numbers, vectors or functions of the observation. An action exactly on a
    bound of the action space counts as clipped, and gets the probability of the whole tail.
    """

    def __init__(self, mean: Any, std: Any) -> None:
        self._mean = StateFunction(array_or_function("mean", mean))
        self._std = StateFunction(array_or_function("std", std))
        if self._std.is_table:
            _check_std(self._std.source)

    def sample(self, obs: Any, rng: np.random.Generator) -> Array:
        return self._at([obs], None).sample(rng)[0]

    def log_prob(self, obs: Any, action: Any) -> float:
        actions = _checks.floats("action", action).reshape(1, -1)
        return float(self._at([obs], actions.shape[1]).log_prob(actions, None)[0])

    def _at(self, observations: Any, size: int | None) -> "Normals":
        mean, std = (
            _checks.floats(name, function.many(observations)).reshape(len(observations), -1)
            for name, function in (("mean", self._mean), ("std", self._std))
        )
        size = size or max(mean.shape[1], std.shape[1])
        if not {mean.shape[1], std.shape[1]} <= {1, size}:
            raise ValueError(
                f"Gaussian needs a mean and std with 1 or {size} entries, got {mean.shape[1]} "
                f"and {std.shape[1]}."
            )
        return Normals(_checks.finite("mean", mean), _check_std(std), size)


def _check_std(std: Array) -> Array:
    if (_checks.finite("std", std) <= 0).any():
        raise ValueError(f"std must be above 0, got {std.min()}. {NO_DENSITY}")
    return std


class Densities:
    """Action distributions at a batch of observations. Actions are flat, a row each."""

    knows_tails = has_density = True

    def sample(self, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def log_prob(self, actions: Array, bounds: spaces.Box | None) -> Array:
        """Log densities; on a bound of `bounds`, the log probability of being clipped to it."""
        raise NotImplementedError


class Normals(Densities):
    def __init__(self, mean: Array, std: Array, size: int) -> None:
        self.mean, self.std, self.size = mean, std, size

    def sample(self, rng: np.random.Generator) -> Array:
        return self.mean + self.std * rng.standard_normal((len(self.mean), self.size))

    def log_prob(self, actions: Array, bounds: spaces.Box | None) -> Array:
        z = (actions - self.mean) / self.std
        terms = -0.5 * z * z - np.log(self.std) - 0.5 * math.log(2 * math.pi)
        if bounds is not None:
            for sign, bound in ((1, bounds.low), (-1, bounds.high)):
                clipped = actions == bound.ravel()
                if clipped.any():
                    terms[clipped] = scipy.special.log_ndtr(sign * z[clipped])
        return terms.sum(axis=1)

    def share_outside(self, bounds: spaces.Box) -> float:
        below = scipy.special.ndtr((bounds.low.ravel() - self.mean) / self.std)
        above = scipy.special.ndtr((self.mean - bounds.high.ravel()) / self.std)
        return float((below + above).max())


class PointMasses(Densities):
    """A deterministic policy's actions."""

    has_density = False

    def __init__(self, actions: Any) -> None:
        self.actions = actions

    def sample(self, rng: np.random.Generator) -> Any:
        return self.actions

    def log_prob(self, actions: Array, bounds: spaces.Box | None) -> Array:
        raise ValueError(NO_DENSITY)


class UniformBox(Densities):
    def __init__(self, space: Any, count: int) -> None:
        if not (isinstance(space, spaces.Box) and space.is_bounded()):
            raise ValueError(f"Uniform needs a bounded action space, got {space}. Use Gaussian.")
        self.low, self.high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        self.count = count

    def sample(self, rng: np.random.Generator) -> Array:
        return rng.uniform(self.low, self.high, (self.count, len(self.low)))

    def log_prob(self, actions: Array, bounds: spaces.Box | None) -> Array:
        inside = ((actions >= self.low) & (actions <= self.high)).all(axis=1)
        return np.where(inside, -np.log(self.high - self.low).sum(), -np.inf)


class UserDensities(Densities):
    """Those of any object with `sample` and `log_prob`."""

    knows_tails = False

    def __init__(self, policy: Any, observations: Any, shape: tuple[int, ...]) -> None:
        self.policy, self.observations, self.shape = policy, observations, shape

    def sample(self, rng: np.random.Generator) -> Array:
        return np.array([np.ravel(self.policy.sample(obs, rng)) for obs in self.observations])

    def log_prob(self, actions: Array, bounds: spaces.Box | None) -> Array:
        if bounds is not None and np.any(
            (actions == bounds.low.ravel()) | (actions == bounds.high.ravel())
        ):
            raise ValueError(
                f"An action lies exactly on a bound, so it was clipped, and "
                f"{type(self.policy).__name__}.log_prob cannot give the probability of that. "
                "Pass the action as it was before clipping, or use Gaussian."
            )
        pairs = zip(self.observations, actions, strict=True)
        result = np.array(
            [np.sum(self.policy.log_prob(obs, row.reshape(self.shape))) for obs, row in pairs],
            float,
        )
        if not (result < np.inf).all():
            raise ValueError(f"log_prob gave {result.max()}. {NO_DENSITY}")
        return result
