"""Training several networks side by side, in short compiled bursts so that Ctrl-C is heard."""

import concurrent.futures
import os
import threading
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy

from coptd_gym._checks import Array
from coptd_gym._progress import progress
from coptd_gym.evaluation.methods._model._network import Heads, Layers, new_layers, outputs_of
from coptd_gym.evaluation.methods._model._tanh import fast_tanh

_BATCH = 256
_BURST = 40  # steps between two changes of SOAP's bases
_WARM_UP = 100
_RATE = 1e-2
_CHECKS = 12  # on the held-out rows
_CHECKED_ROWS = 4096


class Examples(NamedTuple):
    """Each has a row for every example."""

    inputs: Array
    numbers: Array
    categories: Array
    known: Array | None = None  # 0 where a number is missing
    clipped: Array | None = None  # −1 or 1 where a number lies on its lower or upper bound

    def at(self, rows: Array) -> "Examples":
        return Examples(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]


class Job(NamedTuple):
    """Batches are drawn from `rows`, which may repeat. `held_out` picks the best checkpoint."""

    examples: Examples
    heads: Heads
    rows: Array
    held_out: Array
    width: int
    depth: int
    steps: int
    seed: tuple[int, ...]


def train(label: str, jobs: list[Job]) -> list[Layers | None]:
    """Each job's network, or None if it diverged. Results do not depend on the number of cores."""
    stop, done = threading.Event(), [0] * len(jobs)
    pool = concurrent.futures.ThreadPoolExecutor(_cores())
    try:
        with progress(label) as report:
            # Imported and compiled here: once, and where Ctrl-C can interrupt it.
            _descent()
            fast_tanh(np.zeros(1))
            futures = [pool.submit(_run, job, stop, done, i) for i, job in enumerate(jobs)]
            while concurrent.futures.wait(futures, timeout=0.1).not_done:
                report(sum(done), sum(job.steps for job in jobs))
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _descent() -> ModuleType:
    from coptd_gym.evaluation.methods._model import _descent

    return _descent


def _run(job: Job, stop: threading.Event, done: list[int], index: int) -> Layers | None:
    descent, rng = _descent(), np.random.default_rng(job.seed)
    layers = new_layers(job.examples.inputs.shape[1], job.width, job.depth, job.heads.size, rng)
    state, bursts = descent.new_state(layers), max(1, job.steps // _BURST)
    t = np.arange(bursts * _BURST).reshape(bursts, _BURST)
    rates = (_RATE * np.minimum(1, (t + 1) / _WARM_UP) * (1 - t / t.size)).astype(np.float32)
    held_out = job.examples.at(rng.permutation(job.held_out)[:_CHECKED_ROWS])
    best, least = None, np.inf
    for burst in range(bursts):
        if stop.is_set():
            break
        batches = job.examples.at(rng.choice(job.rows, (_BURST, _BATCH)))
        layers, state = descent.descend(job.heads, layers, state, batches, rates[burst])
        layers[0].block_until_ready()
        done[index] += _BURST
        if (bursts - 1 - burst) % max(1, bursts // _CHECKS) == 0:
            plain = [np.asarray(each) for each in layers]
            # A later checkpoint has had smaller steps, so only a clear loss counts against it.
            if (error := _error(plain, job.heads, held_out)) <= least * 1.01:
                best, least = plain, min(error, least)
    return best


@np.errstate(all="ignore")
def _error(layers: Layers, heads: Heads, examples: Examples) -> float:
    """NaN for a network that has diverged."""
    if not all(np.isfinite(each).all() for each in layers):
        return np.nan
    mean, _, logits = heads.split(outputs_of(layers, examples.inputs))
    errors = examples.numbers - mean
    if examples.clipped is not None:
        errors = np.where(errors * examples.clipped < 0, 0, errors)
    total = np.abs(errors if examples.known is None else errors * examples.known).sum()
    for k, each in enumerate(logits):
        total -= scipy.special.log_softmax(each, 1)[
            np.arange(len(each)), examples.categories[:, k]
        ].sum()
    return float(total)
