"""The compiled part of training. Importing this imports JAX."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from coptd_gym.evaluation.methods._model._network import Heads, Layers, forward
from coptd_gym.evaluation.methods._model._soap import scale_by_soap, with_new_bases

_OPTIMIZER = optax.chain(
    optax.clip_by_global_norm(10.0), scale_by_soap(), optax.add_decayed_weights(0.02)
)
new_state = jax.jit(_OPTIMIZER.init)


def _loss(layers: Layers, heads: Heads, batch: Any) -> Any:
    """β-NLL with β = ½ (Seitzer et al., 2022), so that hard rows are not written off as noise."""
    mean, log_std, logits = heads.split(forward(layers, batch.inputs, jnp.tanh), jnp)
    z = (batch.numbers - mean) * jnp.exp(-log_std)
    surprise = z**2 / 2 + log_std
    if batch.clipped is not None:  # a number on its bound stands for the whole tail
        tail = -jax.scipy.special.log_ndtr(jnp.clip(-batch.clipped * z, -30, 8))
        surprise = jnp.where(batch.clipped == 0, surprise, tail)
    if batch.known is not None:
        surprise *= batch.known
    total = (jax.lax.stop_gradient(jnp.exp(log_std)) * surprise).sum(axis=1)
    for k, each in enumerate(logits):
        total += optax.softmax_cross_entropy_with_integer_labels(each, batch.categories[:, k])
    return total.mean()


@functools.partial(jax.jit, static_argnums=0)
def descend(
    heads: Heads, layers: Layers, state: Any, batches: Any, rates: Any
) -> tuple[Layers, Any]:
    """One step for each batch."""

    def step(carried: Any, given: Any) -> tuple[Any, None]:
        (layers, state), (batch, rate) = carried, given
        steps, state = _OPTIMIZER.update(jax.grad(_loss)(layers, heads, batch), state, layers)
        return ([old - rate * step for old, step in zip(layers, steps, strict=True)], state), None

    (layers, (clip, soap, decay)), _ = jax.lax.scan(step, (layers, state), (batches, rates))
    return layers, (clip, with_new_bases(soap), decay)
