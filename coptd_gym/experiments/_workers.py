"""Running jobs in other processes that see this one's code, folder and environments."""

import dataclasses
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from typing import Any

import gymnasium as gym

from coptd_gym import _checks, _linalg
from coptd_gym.envs import creator_of


def in_parallel(
    function: Callable[..., Any],
    jobs: list[Any],
    env_id: str,
    workers: int | None,
    scheduler: str | None,
) -> Iterator[Any]:
    """The results, as they finish."""
    import joblib
    from joblib.externals import loky

    run = functools.partial(_job, function, _portable_spec(env_id))
    workers = min(workers or joblib.cpu_count(), len(jobs))
    if scheduler:
        client = _checks.import_extra("distributed", "dask").Client(scheduler, timeout=10)
        with client, joblib.parallel_config("dask"):
            parallel = joblib.Parallel(-1, return_as="generator_unordered", batch_size=1)
            yield from parallel(map(joblib.delayed(run), jobs))
    elif workers == 1:
        yield from map(run, jobs)
    else:
        # New processes each time: those of an earlier sweep would keep its modules and folder.
        pool = loky.ProcessPoolExecutor(workers, initializer=_exit_with, initargs=(os.getpid(),))
        try:
            yield from (
                each.result() for each in as_completed([pool.submit(run, job) for job in jobs])
            )
        finally:
            pool.shutdown(kill_workers=True)


def _portable_spec(env_id: str) -> Any:
    """The registration, with the user's own script in it as code and not as a name."""
    spec = gym.registry.get(env_id)
    if spec is not None and str(spec.entry_point).startswith("__main__:"):
        return dataclasses.replace(spec, entry_point=creator_of(spec))
    return spec


def _job(function: Callable[..., Any], spec: Any, job: Any) -> Any:
    if spec is not None:
        gym.registry.setdefault(spec.id, spec)
    with _linalg.one_thread():
        return function(*job)


def _exit_with(parent: int) -> None:
    """Stop this worker if the sweep is killed, which would otherwise leave it running."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
