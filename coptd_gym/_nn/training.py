"""The one training loop. It runs in short compiled bursts, so that Ctrl-C is heard.

Importing this imports JAX.
"""

import concurrent.futures
import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from coptd_gym._core.forks import check_not_forked
from coptd_gym._core.progress import progress
from coptd_gym._nn.soap import scale_by_soap, with_new_bases
from coptd_gym._nn.tanh import add_gated

BURST = 40  # This many updates run between two changes of SOAP's bases.
_WARM_UP = 100
_CHECKS = 12  # So often in a job is the network tried on held-out data.
_PATIENCE, _PROGRESS = 3, 0.01  # Within so many checks, the error must fall by this share.
_LAST_SHARE = 0.15  # Of the job, which is never skipped.
_OPTIMIZER = optax.chain(
    optax.clip_by_global_norm(10.0),
    scale_by_soap(),
    optax.add_decayed_weights(0.02),
)
_new_state = jax.jit(_OPTIMIZER.init)


class Job(NamedTuple):
    """One network to train.

    Attributes:
        network: Where training starts. It may have been trained before.
        loss: A hashable function of the network and one batch.
        batches: Draws `BURST` batches from a generator, stacked along the first axis.
        updates: How many batches to train on.
        rate: The highest learning rate. It falls to zero over the job.
        error: The network's error on held-out data, which picks the best checkpoint. Once it stops
            falling, training skips to its last small steps.
    """

    network: Any
    loss: Callable[[Any, Any], Any]
    batches: Callable[[np.random.Generator], Any]
    updates: int
    rate: float
    rng: np.random.Generator
    error: Callable[[Any], float] | None = None


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The user's strict settings of JAX are lifted for this thread alone."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


def train(label: str, jobs: list[Job]) -> list[Any]:
    """Each job's network with NumPy weights, or None if it diverged.

    Jobs run side by side, and their results do not depend on the number of cores.
    """
    check_not_forked("jax")
    stop, done = threading.Event(), [0] * len(jobs)
    pool = concurrent.futures.ThreadPoolExecutor(_cores())
    try:
        with progress(label) as report:
            # It is compiled here, once, and where Ctrl-C can interrupt it.
            add_gated(*np.zeros((3, 1), np.float32))
            futures = [pool.submit(_run, job, stop, done, i) for i, job in enumerate(jobs)]
            while concurrent.futures.wait(futures, timeout=0.1).not_done:
                report(sum(done), sum(job.updates for job in jobs))
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@own_settings()
def _run(job: Job, stop: threading.Event, done: list[int], index: int) -> Any:
    network, state, bursts = job.network, _new_state(job.network), max(1, job.updates // BURST)
    t = np.arange(bursts * BURST).reshape(bursts, BURST)
    rates = (job.rate * np.minimum(1, (t + 1) / _WARM_UP) * (1 - t / t.size)).astype(np.float32)
    best, errors, burst = None, [np.inf], 0
    while burst < bursts and not stop.is_set():
        network, state = _descend(job.loss, network, state, job.batches(job.rng), rates[burst])
        jax.block_until_ready(network)
        burst += 1
        if (bursts - burst) % max(1, bursts // _CHECKS) == 0:
            plain = jax.tree.map(np.asarray, network)
            is_finite = all(np.isfinite(each).all() for each in jax.tree.leaves(plain))
            if not is_finite and job.error is None:
                return None
            errors.append(np.inf if not is_finite else job.error(plain) if job.error else 0.0)
            # A later checkpoint has had smaller steps, so only a clear loss counts against it.
            if is_finite and errors[-1] <= min(errors) * (1 + _PROGRESS):
                best = plain
            if job.error and _has_stalled(errors):
                burst = max(burst, bursts - math.ceil(_LAST_SHARE * bursts))
        done[index] = burst * BURST
    return best


def _has_stalled(errors: list[float]) -> bool:
    """An error that only jitters is no reason to stop, since smaller steps will still lower it."""
    latest, margin = errors[-_PATIENCE - 1 :], 1 + _PATIENCE * _PROGRESS
    is_flat = len(latest) > _PATIENCE and max(latest) < min(latest) * margin
    return is_flat or min(latest) > min(errors) * margin  # In the second case it overfits.


@functools.partial(jax.jit, static_argnums=0)
def _descend(loss: Any, network: Any, state: Any, batches: Any, rates: Any) -> tuple[Any, Any]:
    def update(carried: Any, given: Any) -> tuple[Any, None]:
        (network, state), (batch, rate) = carried, given
        steps, state = _OPTIMIZER.update(jax.grad(loss)(network, batch), state, network)
        return (jax.tree.map(lambda old, step: old - rate * step, network, steps), state), None

    (network, (clip, soap, decay)), _ = jax.lax.scan(update, (network, state), (batches, rates))
    return network, (clip, with_new_bases(soap), decay)
