"""A function over continuous actions. It returns the action, or a PyTorch distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._observations import Space
from coptd_gym.policies._base import StateFunction
from coptd_gym.policies._continuous import Densities, Normals, PointMasses, UserDensities
from coptd_gym.policies._outputs import base_of, is_distribution, plain


class Returned:
    """What the function returns is found out at its first call."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._kind = function, ""
        self._actions, self._moments = StateFunction(function), StateFunction(self._mean_and_std)

    def gives_actions(self, obs: Any) -> bool:
        try:
            return not is_distribution(self._function(obs))
        except Exception:  # the observation was made up, so the first real one will tell
            return False

    def at(self, observations: Any, space: Space) -> Densities:
        if not self._kind:
            first = self._function(observations[0])
            self._kind = type(base_of(first)).__name__ if is_distribution(first) else "action"
        if self._kind == "action":
            return PointMasses(self._actions.many(observations))
        if self._kind != "Normal":
            return UserDensities(self, observations, space)
        mean, std = np.hsplit(
            np.reshape(self._moments.many(observations), (len(observations), -1)), 2
        )
        if not (np.isfinite(mean).all() and (std > 0).all()):
            raise ValueError("The policy's Normal must have a finite mean and a std above 0.")
        return Normals(mean, std, mean.shape[1])

    def sample(self, obs: Any, rng: np.random.Generator) -> Any:
        import torch

        with torch.random.fork_rng(devices=[]):  # one seed gives one run, and theirs is untouched
            torch.manual_seed(int(rng.integers(2**63)))
            return self._function(obs).sample()

    def log_prob(self, obs: Any, action: Array) -> Any:
        import torch

        law, value = self._function(obs), torch.as_tensor(action, dtype=torch.float32)
        return law.log_prob(value) if law.support.check(value).all() else -np.inf

    def _mean_and_std(self, obs: Any) -> Array:
        law = base_of(self._function(obs))
        return np.concatenate(
            [np.atleast_1d(plain(each)) for each in (law.loc, law.scale)], axis=-1
        )
