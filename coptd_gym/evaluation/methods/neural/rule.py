"""The network of `DeepCOPTD` and its learning rule. Importing this imports JAX.

One network serves several policies. It learns from sequences of consecutive steps, so most arrays
here are time × sequence × policy × ….
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from coptd_gym._core.checks import Array
from coptd_gym._nn.encoders import Encoder, EncoderInputs
from coptd_gym._nn.networks import Dense, normalized_layer

_LAMBDA = 0.95  # Long traces carry rewards to the start states in few updates.
_BETA = 0.5  # The ratio's targets are products of ρ, so a longer trace makes them too noisy.
_RATIO_WEIGHT = 0.05  # The ratio shares the encoder, and must not pull it away from the values.
_BEHAVIOR_WEIGHT = 0.1  # The behavior's heads serve only the gain, and are corrected exactly.
_LARGEST_LOG = 8.0  # This keeps the exponential of a log-ratio from overflowing in training.


class Outputs(NamedTuple):
    """Each is rows × policy × head."""

    q: Any  # The values of the action that was taken.
    v: Any  # The values averaged over the policy's actions.
    log_w: Any


class Network(eqx.Module):
    """An encoder with value heads and ratio heads. The last policy is the behavior."""

    encoder: Encoder
    value_layers: list[Dense]
    ratio_layer: Dense
    values: Dense
    advantages: Dense
    log_ratios: Dense

    def __init__(
        self,
        encoder: Encoder,
        targets: int,
        actions: int,
        heads: int,
        first_ratios: Array,
        rng: np.random.Generator,
    ) -> None:
        self.encoder, width = encoder, len(encoder.numbers.bias)
        self.value_layers = [Dense(width, width, rng) for _ in range(2)]
        self.ratio_layer = Dense(width, width, rng)
        self.values = Dense(width, (targets + 1) * heads, rng, 0.01)
        self.advantages = Dense(width, targets * actions * heads, rng, 0.01)
        self.log_ratios = Dense(width, (targets + 1) * len(first_ratios), rng, 0.01)
        self.log_ratios.bias[:] = np.tile(np.log(first_ratios), targets + 1)

    def __call__(self, inputs: EncoderInputs, probs: Any, action: Any) -> Outputs:
        """`probs` is rows × targets × actions. The behavior has state values only."""
        rows, targets, actions = probs.shape
        h = shared = jax.nn.silu(normalized_layer(self.encoder(inputs)))
        for layer in self.value_layers:
            h = h + jax.nn.silu(normalized_layer(layer(h)))
        h = h / 2  # Smaller steps in the heads leave less noise in the values.
        v = self.values(h).reshape(rows, targets + 1, -1)
        choice = (action[:, None, None] == np.arange(actions)) - probs
        advantage = (choice[..., None] * self.advantages(h).reshape(*probs.shape, -1)).sum(axis=2)
        q = v + jnp.pad(advantage, ((0, 0), (0, 1), (0, 0)))
        log_w = self.log_ratios(jax.nn.silu(normalized_layer(self.ratio_layer(shared))))
        return Outputs(q, v, jnp.minimum(log_w, _LARGEST_LOG).reshape(rows, targets + 1, -1))


class SequenceBatch(NamedTuple):
    """A batch. Its first three fields have a row for each time and sequence."""

    inputs: EncoderInputs
    probs: Any
    action: Any
    rho: Any  # time × sequence × policy
    weight: Any  # ρ where a policy has no action values, else 1. It is 0 where no step is taken.
    reward: Any  # time × sequence × head, on the scale of the values
    continues: Any  # time × sequence. It is 0 after a termination.
    is_reset: Any
    follows: Any  # Whether the row continues the episode of the row before it.
    flow: Any  # This and the rest are those of `Horizons`.
    entering: Any
    restart: Any
    importance: Any


def value_targets(q: Any, v: Any, batch: SequenceBatch) -> Any:
    """Retrace(λ): Munos et al. (2016), arXiv:1606.02647, with no target network.

    G = r + γ (v′ + c′ (G′ − q′)), where c = λ min(1, ρ).
    """
    continues = batch.continues[:-1, :, None, None]
    delta = batch.reward[:-1, :, None] + continues * (v[1:] @ batch.flow.T) - q[:-1]
    trace = continues * _LAMBDA * jnp.minimum(batch.rho[1:, :, :, None], 1)

    def back(later: Any, now: Any) -> tuple[Any, Any]:
        error = now[0] + now[1] * (later @ batch.flow.T)
        return error, error

    return q[:-1] + jax.lax.scan(back, 0 * delta[0], (delta, trace), reverse=True)[1]


def ratio_targets(w: Any, batch: SequenceBatch) -> Any:
    """COP-TD(β): Hallak and Mannor (2017), arXiv:1702.07121, for a return from reset.

    W = γ ρ₋ ((1 − β) w₋ + β W₋), and W = 1 where an episode starts.

    It departs from the paper in the discount and the restart, as in Gelada and Bellemare (2019).
    In place of the paper's projection, ρ is rescaled so that a step conserves the batch's mass.
    """
    is_step = batch.weight[:, :, -1:, None]
    kept = (w * is_step).sum((0, 1)) / ((w * batch.rho[..., None]).sum((0, 1)) + 1e-9)
    rho = batch.rho[..., None] * jnp.minimum(kept, 2.0)
    flow = batch.flow[: w.shape[-1], : w.shape[-1]]

    def forward(before: Any, now: Any) -> tuple[Any, Any]:
        w_before, rho_before, w_now, is_reset, follows = now
        inflow = (rho_before * ((1 - _BETA) * w_before + _BETA * before)) @ flow + batch.restart
        target = jnp.where(follows, inflow, jnp.where(is_reset, batch.entering, w_now))
        return target, target

    flags = (each[1:, :, None, None] for each in (batch.is_reset, batch.follows))
    return jax.lax.scan(forward, w[0], (w[:-1], rho[:-1], w[1:], *flags))[1]


def loss(network: Network, batch: SequenceBatch) -> Any:
    """The values' error, weighted towards the target's states, plus a Poisson loss for
    the ratio.
    """
    outputs = network(batch.inputs, batch.probs, batch.action)
    q, v, log_w = (each.reshape(*batch.continues.shape, *each.shape[1:]) for each in outputs)
    w = stop_gradient(jnp.exp(log_w))

    share = w.sum(axis=-1) / w.sum(axis=-1).mean((0, 1))
    emphasis = (batch.weight * (0.5 + jnp.minimum(share, 10.0)))[:-1, :, :, None]
    squares = (stop_gradient(value_targets(q, v, batch)) - q[:-1]) ** 2
    errors = jnp.sqrt((emphasis * squares).mean((0, 1)) + 1e-8) @ batch.importance

    wanted, is_step = stop_gradient(ratio_targets(w, batch)), batch.weight[1:, :, -1:, None]
    surprise = (is_step * (jnp.exp(log_w[1:]) - wanted * log_w[1:])).mean((0, 1))
    by_policy = errors + _RATIO_WEIGHT * (surprise / (w.mean((0, 1)) + 0.01)).mean(axis=1)
    return by_policy[:-1].mean() + _BEHAVIOR_WEIGHT * by_policy[-1]
