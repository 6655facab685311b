"""`SB3Policy`, and the kinds of policy that it stands for."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import cloudpickle
import numpy as np
from gymnasium import spaces

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.storage import PathLike
from coptd_gym._core.tensors import plain
from coptd_gym.policies.contexts import MASK, Context, Contexts, alone, entries_of
from coptd_gym.policies.kinds.base import (
    Policy,
    Probabilities,
    StateFunction,
    joint_mask,
    matching_mask,
)
from coptd_gym.policies.kinds.contextual import recalled
from coptd_gym.policies.kinds.continuous import (
    Densities,
    Deterministic,
    Gaussian,
    Normals,
    Squashed,
)
from coptd_gym.policies.kinds.sb3_files import normalizer_of

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy
    from stable_baselines3.common.vec_env import VecNormalize

_ROWS_AT_ONCE = 4096


def has_values(network: Any) -> bool:
    return hasattr(network, "q_net") or hasattr(network, "quantile_net")


def is_squashed(network: Any) -> bool:
    return hasattr(getattr(network, "actor", None), "get_action_dist_params")


def is_stochastic(network: Any) -> bool:
    return hasattr(network, "get_distribution") or is_squashed(network)


def is_maskable(network: Any) -> bool:
    return any(each.__name__ == "MaskableActorCriticPolicy" for each in type(network).__mro__)


def is_recurrent(network: Any) -> bool:
    return hasattr(network, "lstm_actor")


def _recurrent_distribution(network: Any, tensor: Any, memory: Array) -> Any:
    """`memory` is rows × (hidden, cell) × layers × units."""
    import torch

    states = torch.as_tensor(memory.transpose(1, 2, 0, 3).copy(), device=network.device)
    starts = torch.zeros(len(memory), device=network.device)
    distribution, after = network.get_distribution(tensor, tuple(states), starts)
    memory[:] = torch.stack(after).cpu().numpy().transpose(2, 0, 1, 3)
    return distribution


def greedy_actions(network: Any, batch: Any) -> Array:
    return np.asarray(network.predict(batch, deterministic=True)[0])


def mean_and_std(network: Any, batch: Any) -> Array:
    """Side by side; of the normal draw before any squashing."""
    tensor = network.obs_to_tensor(batch)[0]
    if is_squashed(network):
        mean, log_std, _ = network.actor.get_action_dist_params(tensor)
        return np.hstack([plain(mean), np.exp(plain(log_std))])
    law = network.get_distribution(tensor).distribution
    return np.hstack([plain(law.mean), plain(law.stddev)])


def probabilities(
    network: Any,
    batch: Any,
    masks: Array | None,
    greedy: bool,
    epsilon: float,
    memory: Array | None,
) -> Array:
    """A recurrent network's `memory` is overwritten with the next one."""
    tensor = network.obs_to_tensor(batch)[0]
    if has_values(network):
        scores = plain(
            network.q_net(tensor)
            if hasattr(network, "q_net")
            else network.quantile_net(tensor).mean(dim=1)
        )
    elif memory is not None:
        scores = _joint(_recurrent_distribution(network, tensor, memory))
    else:
        scores = _joint(network.get_distribution(tensor))
    allowed = (
        np.ones(scores.shape, bool)
        if masks is None
        else matching_mask(np.reshape(masks, (len(scores), -1)), scores)
    )
    if greedy or has_values(network):
        probs = np.where(allowed, scores, -np.inf).argmax(axis=1)[:, None] == np.arange(
            scores.shape[1]
        )
    else:
        probs = _shares(np.maximum(scores, 1e-300) * allowed)
    return np.asarray((1 - epsilon) * probs + epsilon * _shares(allowed))


def _shares(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _joint(distribution: Any) -> Array:
    law = getattr(distribution, "distributions", None) or distribution.distribution
    if type(law).__name__ == "Bernoulli":
        return _product([np.stack([1 - p, p], axis=1) for p in plain(law.probs).T])
    # From the logits, since a masked choice among tiny probabilities needs their digits.
    return _product(
        [np.exp(plain(part.logits)) for part in (law if isinstance(law, list) else [law])]
    )


def _product(parts: list[Array]) -> Array:
    joint = np.ones((len(parts[0]), 1))
    for part in parts:
        joint = (joint[:, :, None] * part[:, None, :]).reshape(len(joint), -1)
    return joint


class SB3Policy(Policy):
    """The policy of a Stable-Baselines3 or sb3-contrib model, read live.

    >>> from stable_baselines3 import PPO  # doctest: +SKIP
    >>> target = SB3Policy(PPO.load("model.zip"), greedy=True)  # doctest: +SKIP

    By default it acts as `model.predict(obs)` does: it samples, or for DQN explores at the model's
    present rate. A bare model passed as a policy means the same.

    Args:
        model: A model, which may be maskable or recurrent, or its `policy`.
        greedy: Act as `deterministic=True` does.
        epsilon: Mixes in that share of uniformly random discrete actions. For DQN it replaces the
            model's rate.
        vec_normalize: The `VecNormalize` that the model was trained under, or the file that its
            `save` wrote, which is a pickle. By default it is that of the model's environment.
            False gives the model observations as they are.

    Raises:
        ValueError: For a recurrent model with continuous actions, for gSDE unless greedy, and where
            the model was trained under `VecNormalize` and its statistics are missing.
        ImportError: Without the extra `sb3`.
    """

    def __init__(
        self,
        model: "BaseAlgorithm | BasePolicy",
        greedy: bool = False,
        epsilon: float | None = None,
        *,
        vec_normalize: "VecNormalize | PathLike | Literal[False] | None" = None,
    ) -> None:
        checks.import_extra("stable_baselines3", "sb3")
        self.model: Any = model
        network, self.greedy = self.network, greedy
        if not hasattr(network, "obs_to_tensor"):
            raise ValueError(f"SB3Policy takes a Stable-Baselines3 model, got {model!r:.80}.")
        if is_recurrent(network) and isinstance(network.action_space, spaces.Box):
            raise ValueError(
                "A recurrent model can be judged only with discrete actions. Train one without "
                "memory, on stacked frames if it needs the past."
            )
        self.action_space = network.action_space
        self.epsilon = None if epsilon is None else checks.number("epsilon", epsilon, 0, 1)
        if epsilon and (isinstance(self.action_space, spaces.Box) or not self.has_probabilities()):
            raise ValueError(
                "This model takes no epsilon. For noise on continuous actions, use Gaussian."
            )
        if not greedy and getattr(getattr(network, "actor", network), "use_sde", False):
            raise ValueError(
                "gSDE's noise lasts over many steps, which a log cannot judge. Pass greedy=True."
            )
        self.normalizer = normalizer_of(model, vec_normalize)

    @property
    def network(self) -> Any:
        return getattr(self.model, "policy", self.model)

    def probs(self, obs: Any) -> Array:
        """The probability of each discrete action at one observation.

        >>> import coptd_gym as cg
        >>> cg.SB3Policy(model).probs(env.reset()[0])  # doctest: +SKIP

        Args:
            obs: An observation, as the environment gives it.
        """
        return (
            np.asarray(self.bound(0, 0).one(obs))
            if is_recurrent(self.network)
            else self.batch_probs([obs], None)[0]
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the network as it is now, without the learner and its environment."""
        rate = None if self.greedy else getattr(self.model, "exploration_rate", None)
        network = cloudpickle.loads(cloudpickle.dumps(self.network)).cpu()
        network.optimizer = None
        epsilon = rate if self.epsilon is None else self.epsilon
        return {**vars(self), "model": cloudpickle.dumps(network), "epsilon": epsilon}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, model=cloudpickle.loads(state["model"]))

    def has_probabilities(self) -> bool:
        """Internal. Whether the model gives more than its action."""
        return has_values(self.network) or is_stochastic(self.network)

    def bound(self, n_actions: int, first_state: int) -> Probabilities:
        return _Batched(self)

    def batch_probs(self, observations: Any, masks: Any, memory: Array | None = None) -> Array:
        """Internal. The probabilities at a batch of observations."""
        rate = 0.0 if self.greedy else getattr(self.model, "exploration_rate", 0.0)
        epsilon = rate if self.epsilon is None else self.epsilon

        def compute(network: Any, batch: Any, part: slice) -> Array:
            return probabilities(
                network,
                batch,
                None if masks is None else np.asarray(masks[part]),
                self.greedy,
                epsilon,
                None if memory is None else memory[part],
            )

        return self.outputs(observations, compute)

    def outputs(self, observations: Any, compute: Callable[[Any, Any, slice], Array]) -> Array:
        """Internal. What `compute` gives, in parts and with no gradients."""
        import torch

        network, was_training = self.network, self.network.training
        parts = [slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(observations), _ROWS_AT_ONCE)]
        if was_training:
            network.set_training_mode(False)
        try:
            with torch.no_grad():
                return np.concatenate(
                    [compute(network, self._batch(observations[part]), part) for part in parts]
                )
        finally:
            if was_training:
                network.set_training_mode(True)

    def _batch(self, observations: Any) -> Any:
        if isinstance(observations[0], dict):
            batch: Any = {
                key: np.array([obs[key] for obs in observations]) for key in observations[0]
            }
        else:
            batch = np.array(observations)
        is_normalized = self.normalizer is not None and self.normalizer.norm_obs
        return self.normalizer.normalize_obs(batch) if is_normalized else batch


class _Batched(Probabilities):
    def __init__(self, policy: SB3Policy) -> None:
        super().__init__(policy.probs)
        self._policy, self.has_memory = policy, is_recurrent(policy.network)
        self.info_keys = (MASK,) * is_maskable(policy.network)

    def one(self, obs: Any, context: Context | None = None, mask: Array | None = None) -> Any:
        # A greedy model must choose among the allowed actions, so the mask cannot be applied later.
        return self.batch([obs], alone(context), None if mask is None else np.array([mask]))[0]

    def batch(
        self, observations: Any, contexts: Contexts = None, masks: Array | None = None
    ) -> Any:
        if masks is None and self.info_keys:
            masks = joint_mask(
                entries_of(contexts, MASK).reshape(len(observations), -1), self.action_sizes
            )
        if not self.has_memory:
            return self._policy.batch_probs(observations, masks)
        lstm = self._policy.network.lstm_actor
        shape = 2, lstm.num_layers, lstm.hidden_size
        memory = np.array(recalled(contexts, self, lambda: np.zeros(shape, np.float32)))
        probs = self._policy.batch_probs(observations, masks, memory)
        for context, after in zip(contexts or (), memory, strict=True):
            context.next_memory[self] = after
        return probs


class _Actions(StateFunction):
    def __init__(self, policy: SB3Policy) -> None:
        super().__init__(self)
        self._policy = policy

    def __call__(self, obs: Any) -> Any:
        return self.many([obs])[0]

    def many(self, observations: Any) -> Any:
        return self._policy.outputs(
            observations, lambda network, batch, _: greedy_actions(network, batch)
        )


class _SB3Deterministic(Deterministic):
    def __init__(self, policy: SB3Policy) -> None:
        self.fn = self.function = _Actions(policy)
        self.action_space = policy.action_space


class _SB3Gaussian(Gaussian):
    def __init__(self, policy: SB3Policy) -> None:
        self._policy, self.action_space = policy, policy.action_space

    def densities_at(self, observations: Any, size: int | None) -> Densities:
        both = self._policy.outputs(
            observations, lambda network, batch, _: mean_and_std(network, batch)
        )
        mean, std = np.hsplit(both, 2)
        normals = Normals(mean, std, mean.shape[1])
        return (
            Squashed(normals, self.action_space) if is_squashed(self._policy.network) else normals
        )


def without_bare_model(policy: Any) -> Any:
    """A Stable-Baselines3 model becomes an `SB3Policy`, which can be copied. Others stay."""
    is_model = any(
        base.__module__.startswith("stable_baselines3.") for base in type(policy).__mro__
    )
    return SB3Policy(policy) if is_model else policy


def adapted(policy: Any) -> Any:
    """Anything given as a policy, with a Stable-Baselines3 model turned into one of ours."""
    if not isinstance(policy := without_bare_model(policy), SB3Policy):
        return policy
    is_continuous = isinstance(policy.action_space, spaces.Box)
    if not policy.has_probabilities() or (is_continuous and policy.greedy):
        return _SB3Deterministic(policy)
    return _SB3Gaussian(policy) if is_continuous else policy
