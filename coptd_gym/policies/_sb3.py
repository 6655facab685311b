"""A Stable-Baselines3 model as a policy. PyTorch is imported only when one is used."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym.policies._base import Policy, Probabilities
from coptd_gym.policies._continuous import NO_DENSITY, Gaussian, Normals

_ROWS_AT_ONCE = 4096


class SB3Policy(Policy):
    """The policy of a PPO, A2C or DQN model, read live.

    By default it acts as `model.predict(obs)` does: it samples, or for DQN explores at the model's
    present rate. `greedy=True` is `deterministic=True`. `epsilon` mixes that share of uniformly
    random actions in, and for DQN replaces the model's rate.
    """

    def __init__(self, model: Any, greedy: bool = False, epsilon: float | None = None) -> None:
        _checks.import_extra("stable_baselines3", "sb3")
        network = getattr(model, "policy", None)
        if not (hasattr(network, "q_net") or hasattr(network, "get_distribution")):
            raise ValueError(f"SB3Policy takes a PPO, A2C or DQN model, got {model!r:.80}.")
        if isinstance(model.action_space, spaces.Box):
            if greedy:
                raise ValueError(NO_DENSITY)
            if model.use_sde or epsilon:
                raise ValueError(
                    "With continuous actions, SB3Policy takes neither use_sde nor epsilon."
                )
        self.model, self.greedy = model, greedy
        self.epsilon = None if epsilon is None else _checks.number("epsilon", epsilon, 0, 1)

    def probs(self, obs: Any) -> Array:
        return self._outputs([obs])[0]

    def _prepared(self, n_actions: int, first_state: int) -> Probabilities:
        return _Batched(self)

    def _outputs(self, observations: Any) -> Array:
        """A row for each observation: probabilities, or a Gaussian's mean and then its std."""
        parts = range(0, len(observations), _ROWS_AT_ONCE)
        return np.concatenate([self._forward(observations[i : i + _ROWS_AT_ONCE]) for i in parts])

    def _forward(self, observations: Any) -> Array:
        import torch

        network, first = self.model.policy, observations[0]
        if isinstance(first, dict):
            batch: Any = {key: np.array([obs[key] for obs in observations]) for key in first}
        else:
            batch = np.array(observations)
        was_training, epsilon = network.training, self.epsilon
        network.set_training_mode(False)
        try:
            with torch.no_grad():
                tensor = network.obs_to_tensor(batch)[0]
                if hasattr(network, "q_net"):
                    probs = _greedy(_array(network.q_net(tensor)))
                    if epsilon is None and not self.greedy:
                        epsilon = self.model.exploration_rate
                else:
                    law = network.get_distribution(tensor).distribution
                    if isinstance(law, torch.distributions.Normal):
                        return np.hstack([_array(law.mean), _array(law.stddev)])
                    probs = _joint(law, len(observations))
                    probs = _greedy(probs) if self.greedy else probs
        finally:
            network.set_training_mode(was_training)
        return np.asarray((1 - (epsilon or 0)) * probs + (epsilon or 0) / probs.shape[1])


def _array(tensor: Any) -> Array:
    return np.asarray(tensor.cpu().numpy(), dtype=np.float64)


def _greedy(scores: Array) -> Array:
    return np.asarray(np.eye(scores.shape[1])[scores.argmax(axis=1)])


def _joint(law: Any, count: int) -> Array:
    if isinstance(law, list):
        parts = [_array(part.probs) for part in law]
    elif type(law).__name__ == "Bernoulli":
        parts = [np.stack([1 - p, p], axis=1) for p in _array(law.probs).T]
    else:
        parts = [_array(law.probs)]
    joint = np.ones((count, 1))
    for part in parts:
        joint = (joint[:, :, None] * part[:, None, :]).reshape(count, -1)
    return joint


class _Batched(Probabilities):
    def __init__(self, policy: SB3Policy) -> None:
        super().__init__(policy.probs)
        self._policy = policy

    def many(self, observations: Any) -> Any:
        return self._policy._outputs(observations)


class _SB3Gaussian(Gaussian):
    def __init__(self, policy: SB3Policy) -> None:
        self._policy = policy

    def _at(self, observations: Any, size: int | None) -> Normals:
        mean, std = np.hsplit(self._policy._outputs(observations), 2)
        return Normals(mean, std, mean.shape[1])


def adapted(policy: Any) -> Any:
    """Anything given as a policy, with a Stable-Baselines3 model turned into one of ours."""
    if any(base.__module__.startswith("stable_baselines3.") for base in type(policy).__mro__):
        policy = SB3Policy(policy)
    if isinstance(policy, SB3Policy) and isinstance(policy.model.action_space, spaces.Box):
        return _SB3Gaussian(policy)
    return policy


def load_model(path: Path) -> Any:
    """A saved PPO, A2C or DQN model. Loading one runs code from the file, as it does in SB3."""
    sb3 = _checks.import_extra("stable_baselines3", "sb3")
    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise ValueError(f"{path} is not a model that Stable-Baselines3 saved.") from error
    for telltale, kind in (
        ("exploration_rate", sb3.DQN),
        ("clip_range", sb3.PPO),
        ("gae_lambda", sb3.A2C),
    ):
        if telltale in fields:
            return kind.load(path, device="cpu")
    raise ValueError(f"{path} is not a PPO, A2C or DQN model.")
