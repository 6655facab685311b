"""Running grids of settings over seeds, in parallel, so that a stopped sweep can resume."""

import contextlib
import functools
import hashlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import coptd_gym
from coptd_gym import _checks, _linalg, _storage
from coptd_gym._checks import Array
from coptd_gym.experiments import _files, _replay
from coptd_gym.experiments._agent_spec import AgentSpec
from coptd_gym.experiments._problem import Problem
from coptd_gym.experiments._reference import Reference, reference_for
from coptd_gym.experiments._results import Curves, SweepResult

_RUN_VERSION = 1
_READINGS = 50


class _Setting(NamedTuple):
    spec: AgentSpec
    values: dict[str, Any]
    key: str  # of everything that its results depend on, but the seed


def sweep(
    problem: Problem,
    agents: Sequence[AgentSpec],
    out: _storage.PathLike,
    *,
    seeds: int = 10,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> SweepResult:
    """Run every setting of every agent on seeds 0 to `seeds` − 1, and write the results to `out`.

    Each seed's trajectory is collected once and replayed through every setting. Finished runs are
    kept in `out/runs` and reused only for the same problem, setting, seed and code.

    Args:
        workers: local processes; by default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        progress: called with the runs done and the runs in all.
    """
    seeds = _checks.integer("seeds (some choose the settings, the rest report them)", seeds, 2)
    workers = None if workers is None else _checks.integer("workers", workers)
    settings = _checked_settings(problem, agents)
    folder = Path(out, "runs")
    folder.mkdir(parents=True, exist_ok=True)
    paths = {
        (each.key, seed): _run_path(folder, each.key, seed)
        for each in settings
        for seed in range(seeds)
    }
    errors = {run: found for run, path in paths.items() if (found := _read_run(path)) is not None}
    distinct = {each.key: each for each in settings}.values()
    missing = {
        seed: [each for each in distinct if (each.key, seed) not in errors] for seed in range(seeds)
    }
    report = progress or (lambda done, total: None)
    report(len(errors), len(paths))
    if len(errors) < len(paths):
        reference = reference_for(problem)
        # Local workers save each run as it ends. A cluster's may not see this folder.
        shared = None if scheduler else folder.absolute()
        jobs = [(problem, reference, left, seed, shared) for seed, left in missing.items() if left]
        for finished in _in_parallel(jobs, workers, scheduler):
            for run, curve in finished.items():
                errors[run] = curve
                if shared is None:
                    _write_run(paths[run], curve)
            report(len(errors), len(paths))
    curves = [
        Curves(
            each.spec.name,
            {key: each.values[key] for key in each.spec.grid},
            np.array([errors[each.key, seed] for seed in range(seeds)]),
        )
        for each in settings
    ]
    result = SweepResult(
        problem.name, problem.error, _replay.checkpoints(problem.steps, _READINGS), curves
    )
    result.save(out)
    return result


def _checked_settings(problem: Problem, agents: Sequence[AgentSpec]) -> list[_Setting]:
    names = [spec.name for spec in agents]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"Give at least one agent, each with its own name; got {names}.")
    settings = []
    for spec in agents:
        for values in spec.combinations():
            # Building it now brings up a bad setting before any work is done.
            if not hasattr(spec.build(problem, values), problem.error):
                raise ValueError(f"{spec.name} has no {problem.error}(obs) to score. Leave it out.")
            settings.append(_Setting(spec, values, _key(problem, spec, values)))
    return settings


def _key(problem: Problem, spec: AgentSpec, values: dict[str, Any]) -> str:
    content = [problem._content(), spec.agent, values]
    files = _files.named_files([content[0], values], problem._folder)
    files += _files.named_files(
        [spec.agent, {k: v for k, v in values.items() if "features" not in k}], spec._folder
    )
    text = json.dumps(content, sort_keys=True, default=_plain_data)
    parts = [
        text.encode(),
        _library_digest(),
        *(file.read_bytes() for file in files if file.is_file()),
    ]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:24]


def _plain_data(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(
        f"A sweep cannot tell whether {value!r:.60} has changed between runs. Name it as "
        '"module:attribute".'
    )


@functools.cache
def _library_digest() -> bytes:
    """Of this package's source and its simulators' version: other code gives other results."""
    import gymnasium

    sources = sorted(Path(coptd_gym.__file__).parent.rglob("*.py"))
    return hashlib.sha256(
        b"".join([gymnasium.__version__.encode(), *map(Path.read_bytes, sources)])
    ).digest()


def _run_seed(
    problem: Problem, reference: Reference, left: list[_Setting], seed: int, folder: Path | None
) -> dict[tuple[str, int], Array]:
    replay, finished = _replay.Replay(problem, reference, seed, _READINGS), {}
    for setting in left:
        curve = replay.errors(setting.spec, setting.values)
        finished[setting.key, seed] = curve
        if folder is not None:
            _write_run(_run_path(folder, setting.key, seed), curve)
    return finished


def _run_path(folder: Path, key: str, seed: int) -> Path:
    return folder / f"{key}-{seed}.json"


def _write_run(path: Path, curve: Array) -> None:
    errors = [error if error < np.inf else None for error in curve.tolist()]
    with _storage.atomic_write(path) as file:
        file.write(json.dumps({"version": _RUN_VERSION, "errors": errors}).encode())


def _read_run(path: Path) -> Array | None:
    """A finished run's errors, infinite once diverged. None if it must be run."""
    try:
        content = json.loads(path.read_bytes())
        errors = [np.inf if error is None else error for error in content["errors"]]
        return np.array(errors, float) if content["version"] == _RUN_VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _in_parallel(jobs: list[Any], workers: int | None, scheduler: str | None) -> Iterator[Any]:
    import joblib

    with contextlib.ExitStack() as stack:
        if scheduler:
            client = _checks.import_extra("distributed", "dask").Client(scheduler, timeout=10)
            stack.enter_context(client)
            stack.enter_context(joblib.parallel_config("dask"))
        workers = -1 if scheduler else min(workers or joblib.cpu_count(), len(jobs))
        parent = None if scheduler or workers == 1 else os.getpid()
        run = joblib.Parallel(
            workers, return_as="generator_unordered", batch_size=1, max_nbytes=None
        )
        yield from run(joblib.delayed(_job)(parent, job) for job in jobs)


def _job(parent: int | None, job: Any) -> Any:
    if parent is not None:
        _exit_with(parent)
    with _linalg.one_thread():
        return _run_seed(*job)


@functools.cache
def _exit_with(parent: int) -> None:
    """Stop this worker if the sweep is killed, which would otherwise leave it running."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
