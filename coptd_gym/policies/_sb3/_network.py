"""What a Stable-Baselines3 network computes for a batch of observations."""

from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.policies._base import matching_mask
from coptd_gym.policies._outputs import plain


def has_values(network: Any) -> bool:
    return hasattr(network, "q_net") or hasattr(network, "quantile_net")


def is_squashed(network: Any) -> bool:
    return hasattr(getattr(network, "actor", None), "get_action_dist_params")


def is_stochastic(network: Any) -> bool:
    return hasattr(network, "get_distribution") or is_squashed(network)


def is_maskable(network: Any) -> bool:
    return any(each.__name__ == "MaskableActorCriticPolicy" for each in type(network).__mro__)


def actions(network: Any, batch: Any) -> Array:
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
    network: Any, batch: Any, masks: Array | None, greedy: bool, epsilon: float
) -> Array:
    tensor = network.obs_to_tensor(batch)[0]
    if has_values(network):
        scores = plain(
            network.q_net(tensor)
            if hasattr(network, "q_net")
            else network.quantile_net(tensor).mean(dim=1)
        )
    else:
        scores = _joint(network.get_distribution(tensor))
    allowed = np.ones(scores.shape, bool) if masks is None else _joint_mask(masks, scores, network)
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


def _joint_mask(masks: Array, scores: Array, network: Any) -> Array:
    """For actions of several parts, sb3-contrib lays the parts' masks end to end."""
    masks = np.reshape(masks, (len(scores), -1))
    sizes = getattr(network.action_space, "nvec", [2] * int(np.prod(network.action_space.shape)))
    if network.action_space.shape and is_maskable(network) and masks.shape[1] == sum(sizes):
        masks = _product(np.hsplit(masks, np.cumsum(sizes)[:-1]))
    return matching_mask(masks, scores)


def _product(parts: list[Array]) -> Array:
    joint = np.ones((len(parts[0]), 1))
    for part in parts:
        joint = (joint[:, :, None] * part[:, None, :]).reshape(len(joint), -1)
    return joint
