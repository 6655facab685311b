"""`SB3Policy`, and the kinds of policy that it stands for."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from gymnasium import spaces

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym._storage import PathLike
from coptd_gym.policies._base import Policy, Probabilities, StateFunction, required_mask
from coptd_gym.policies._continuous import Densities, Gaussian, Normals, Squashed
from coptd_gym.policies._deterministic import Deterministic
from coptd_gym.policies._sb3 import _network
from coptd_gym.policies._sb3._saved import RECURRENT, normalizer_of

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy
    from stable_baselines3.common.vec_env import VecNormalize

_ROWS_AT_ONCE = 4096


class SB3Policy(Policy):
    """The policy of a Stable-Baselines3 or sb3-contrib model, read live.

    >>> from stable_baselines3 import PPO  # doctest: +SKIP
    >>> target = SB3Policy(PPO.load("model.zip"), greedy=True)  # doctest: +SKIP

    By default it acts as `model.predict(obs)` does: it samples, or for DQN explores at the model's
    present rate. A bare model passed as a policy means the same.

    Args:
        model: any model that keeps no memory, or its `policy`.
        greedy: act as `deterministic=True` does.
        epsilon: mixes in that share of uniformly random discrete actions. For DQN it replaces the
            model's rate.
        vec_normalize: the `VecNormalize` that the model was trained under, or the file that its
            `save` wrote, which is a pickle. By default it is that of the model's environment.
            False gives the model observations as they are.

    Raises:
        ValueError: for a recurrent model, for gSDE unless greedy, and where the model was trained
            under `VecNormalize` and its statistics are missing.
        ImportError: without the extra `sb3`.
    """

    def __init__(
        self,
        model: "BaseAlgorithm | BasePolicy",
        greedy: bool = False,
        epsilon: float | None = None,
        *,
        vec_normalize: "VecNormalize | PathLike | Literal[False] | None" = None,
    ) -> None:
        _checks.import_extra("stable_baselines3", "sb3")
        self.model: Any = model
        network, self.greedy = self._network, greedy
        if not hasattr(network, "obs_to_tensor"):
            raise ValueError(f"SB3Policy takes a Stable-Baselines3 model, got {model!r:.80}.")
        if hasattr(network, "lstm_actor"):
            raise ValueError(RECURRENT)
        self.action_space = network.action_space
        self.epsilon = None if epsilon is None else _checks.number("epsilon", epsilon, 0, 1)
        if epsilon and (isinstance(self.action_space, spaces.Box) or not self._has_probabilities()):
            raise ValueError(
                "This model takes no epsilon. For noise on continuous actions, use Gaussian."
            )
        if not greedy and getattr(getattr(network, "actor", network), "use_sde", False):
            raise ValueError(
                "gSDE's noise lasts over many steps, which a log cannot judge. Pass greedy=True."
            )
        self._normalizer = normalizer_of(model, vec_normalize)

    @property
    def _network(self) -> Any:
        return getattr(self.model, "policy", self.model)

    def probs(self, obs: Any) -> Array:
        """The probability of each discrete action at one observation.

        >>> import coptd_gym as cg
        >>> cg.SB3Policy(model).probs(env.reset()[0])  # doctest: +SKIP

        Args:
            obs: as the environment gives it.
        """
        return self._probabilities([obs], None)[0]

    def _has_probabilities(self) -> bool:
        return _network.has_values(self._network) or _network.is_stochastic(self._network)

    def _prepared(self, n_actions: int, first_state: int) -> Probabilities:
        return _Batched(self)

    def _probabilities(self, observations: Any, masks: Any) -> Array:
        rate = 0.0 if self.greedy else getattr(self.model, "exploration_rate", 0.0)
        epsilon = rate if self.epsilon is None else self.epsilon

        def compute(network: Any, batch: Any, part: slice) -> Array:
            return _network.probabilities(
                network,
                batch,
                None if masks is None else np.asarray(masks[part]),
                self.greedy,
                epsilon,
            )

        return self._outputs(observations, compute)

    def _outputs(self, observations: Any, compute: Callable[[Any, Any, slice], Array]) -> Array:
        import torch

        network, was_training = self._network, self._network.training
        parts = [slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(observations), _ROWS_AT_ONCE)]
        network.set_training_mode(False)
        try:
            with torch.no_grad():
                return np.concatenate(
                    [compute(network, self._batch(observations[part]), part) for part in parts]
                )
        finally:
            network.set_training_mode(was_training)

    def _batch(self, observations: Any) -> Any:
        if isinstance(observations[0], dict):
            batch: Any = {
                key: np.array([obs[key] for obs in observations]) for key in observations[0]
            }
        else:
            batch = np.array(observations)
        return batch if self._normalizer is None else self._normalizer.normalize_obs(batch)


class _Batched(Probabilities):
    def __init__(self, policy: SB3Policy) -> None:
        super().__init__(policy.probs)
        self._policy, self.reads_info = policy, _network.is_maskable(policy._network)

    def one(self, obs: Any, mask: Array | None = None) -> Any:
        return self.batch([obs], None if mask is None else np.array([mask]))[0]

    def batch(self, observations: Any, masks: Array | None = None) -> Any:
        return self._policy._probabilities(
            observations, required_mask(masks) if self.reads_info else masks
        )


class _Actions(StateFunction):
    def __init__(self, policy: SB3Policy) -> None:
        super().__init__(self)
        self._policy = policy

    def __call__(self, obs: Any) -> Any:
        return self.many([obs])[0]

    def many(self, observations: Any) -> Any:
        return self._policy._outputs(
            observations, lambda network, batch, _: _network.actions(network, batch)
        )


class _SB3Deterministic(Deterministic):
    def __init__(self, policy: SB3Policy) -> None:
        self.fn = self._function = _Actions(policy)
        self.action_space = policy.action_space


class _SB3Gaussian(Gaussian):
    def __init__(self, policy: SB3Policy) -> None:
        self._policy, self.action_space = policy, policy.action_space

    def _at(self, observations: Any, size: int | None) -> Densities:
        both = self._policy._outputs(
            observations, lambda network, batch, _: _network.mean_and_std(network, batch)
        )
        mean, std = np.hsplit(both, 2)
        normals = Normals(mean, std, mean.shape[1])
        return (
            Squashed(normals, self.action_space)
            if _network.is_squashed(self._policy._network)
            else normals
        )


def adapted(policy: Any) -> Any:
    """Anything given as a policy, with a Stable-Baselines3 model turned into one of ours."""
    if any(base.__module__.startswith("stable_baselines3.") for base in type(policy).__mro__):
        policy = SB3Policy(policy)
    if not isinstance(policy, SB3Policy):
        return policy
    is_continuous = isinstance(policy.action_space, spaces.Box)
    if not policy._has_probabilities() or (is_continuous and policy.greedy):
        return _SB3Deterministic(policy)
    return _SB3Gaussian(policy) if is_continuous else policy
