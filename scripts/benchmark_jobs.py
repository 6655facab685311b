"""The benchmark's whole jobs: reading a table, rendering a rollout, and evaluating."""

import contextlib
import dataclasses
import functools
import gzip
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import polars as pl
from timing import Row, fastest, in_new_process, peak_memory

import coptd_gym as cg
from coptd_gym import demo
from coptd_gym._core.checks import import_extra


def seconds(ours: float, theirs: float) -> str:
    return f"{ours:.3g} against {theirs:.3g} s"


def write_table(path: Path, steps: int) -> None:
    """Episodes of 50 steps, with four numbers of state."""
    rng, (episode, step) = np.random.default_rng(0), np.divmod(np.arange(steps), 50)
    walks = rng.normal(size=(4, steps // 50, 50)).cumsum(axis=2).reshape(4, steps)
    columns = {f"obs_{entry}": walk for entry, walk in enumerate(walks)}
    rest = {"action": rng.integers(3, size=steps), "reward": rng.random(steps)}
    frame = pl.DataFrame({"episode": episode, "step": step, **columns, **rest})
    arrays: dict[str, Any] = {each.name: each.to_numpy() for each in frame}
    match path.suffix:
        case ".npz":
            np.savez(path, **arrays)
        case ".h5":
            with import_extra("h5py", "hdf5").File(path, "w") as file:
                file.update(arrays)
        case ".gz":
            path.write_bytes(gzip.compress(frame.write_csv().encode(), 1))
        case ".xlsx":
            book = import_extra("openpyxl", "excel").Workbook(write_only=True)
            page = book.create_sheet()
            for row in (frame.columns, *frame.iter_rows()):
                page.append(row)
            book.save(path)
        case _:
            getattr(frame, f"write_{path.suffix[1:]}")(path)


def one_read(path: Path) -> tuple[float, float]:
    return fastest(lambda: cg.read_log(path), turns=1)[0], peak_memory()


def reading() -> Iterator[Row]:
    by_polars: dict[str, Callable[[Path], Any]] = {
        "csv": pl.read_csv,
        "parquet": pl.read_parquet,
        "ndjson": pl.read_ndjson,
    }
    for suffix in (*by_polars, "csv.gz", "npz", "h5", "xlsx"):
        rows = 10**5 if suffix == "xlsx" else 10**6  # A larger workbook takes minutes to write.
        what = f"{rows:,} rows of .{suffix}"
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{count}.{suffix}") for count in (rows // 10, rows)]
            for path, count in zip(paths, (rows // 10, rows), strict=True):
                in_new_process(write_table, path, count)
            if read := by_polars.get(suffix):
                sides = (functools.partial(each, paths[1]) for each in (cg.read_log, read))
                ours, theirs = fastest(*sides, turns=2)
                yield Row(f"`read_log` / Polars, {what}", seconds(ours, theirs), ours / theirs, 3)
            size = paths[1].stat().st_size
            short, long = (in_new_process(one_read, path) for path in paths)
        yield Row(
            f"time of {what} / of a tenth", seconds(long[0], short[0]), long[0] / short[0], 12
        )
        if read:
            growth = (long[1] - short[1]) / (0.9 * size)
            yield Row(f"memory for {what} / the file's size", "", growth, 8)


def stepped(env: gym.Env[Any, Any], steps: int, after: Callable[[], Any] = tuple) -> None:
    for _ in range(steps):
        if any(env.step(None)[2:4]):
            env.reset()
        after()


def rendering() -> Iterator[Row]:
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    scene = gym.make("CartPole-v1", render_mode="rgb_array")
    tiles = cg.TileCoding.fit(cg.collect("CartPole-v1", cg.Uniform(), 5000, 0).obs)
    agents = {"cop": cg.COPTD(tiles), "td": cg.TD(tiles)}
    inner = cg.OffPolicyEvaluationWrapper(scene, [0.5, 0.5], [0.45, 0.55], agents)
    with cg.EstimateRendering(inner, refresh=False) as env:
        env.reset(seed=0)
        ours, theirs = fastest(
            lambda: stepped(env, 200, env.render),
            lambda: stepped(inner, 200, inner.render),
            turns=3,
        )
        yield Row(
            "a frame of `EstimateRendering` beyond the scene's own, in ms",
            "",
            (ours - theirs) * 5,
            10,
        )
        ours, theirs = fastest(lambda: stepped(env, 5000), lambda: stepped(inner, 5000), turns=15)
        yield Row(
            "stepping with `EstimateRendering` / without",
            seconds(ours, theirs),
            ours / theirs,
            1.05,
        )


def five_looks() -> float:
    began = time.perf_counter()
    env = cg.OffPolicyEvaluationWrapper(gym.make("CartPole-v1"), [0.5, 0.5], [0.4, 0.6])
    env.reset(seed=0)
    for _ in range(5):
        stepped(env, 20_000)
        env.estimate()
    return time.perf_counter() - began


def lake(steps: int) -> Any:
    env = gym.make("FrozenLake-v1")
    env = cg.OffPolicyEvaluationWrapper(env, cg.Uniform(), [0.1, 0.4, 0.4, 0.1])
    env.reset(seed=0)
    stepped(env, steps)
    return env


def timed(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def mean_look(env: Any, **options: Any) -> float:
    """The mean time of a call after every ten steps."""
    times: list[float] = []
    for _ in range(401):
        stepped(env, 10)
        times.append(timed(lambda: env.estimate(**options)))
    return float(np.mean(times[1:]))


def looking() -> Iterator[Row]:
    short, long = (mean_look(lake(steps)) for steps in (20_000, 200_000))
    what = "`estimate()` every ten steps of FrozenLake, after 200,000 steps / after 20,000"
    yield Row(what, f"{1000 * long:.1f} against {1000 * short:.1f} ms", long / short, 2)
    with lake(200_000) as env:
        yield Row("`estimate(wait=False)` there, in ms", "", 1000 * mean_look(env, wait=False), 100)
    what = "10⁵ steps of CartPole with five looks, in seconds"
    yield Row(what, "", in_new_process(five_looks), 60)


def decaying() -> Iterator[Row]:
    import torch

    net = torch.nn.Sequential(torch.nn.Linear(4, 64), torch.nn.ReLU(), torch.nn.Linear(64, 2))
    envs = cg.VectorOffPolicyEvaluationWrapper(
        gym.make_vec("CartPole-v1", 8, "sync"), cg.EpsilonGreedy(net, 1), cg.EpsilonGreedy(net, 0)
    )
    envs.reset(seed=0)

    def steps(is_assigned: bool) -> None:
        for k in range(200):
            if is_assigned:
                envs.behavior = cg.EpsilonGreedy(net, 1 - k / 400)
            envs.step()

    ours, theirs = fastest(lambda: steps(True), lambda: steps(False))
    what = "a vector step with a new `behavior` assigned / with the same"
    yield Row(what, f"{5 * ours:.2f} against {5 * theirs:.2f} ms", ours / theirs, 1.5)


def outcomes() -> Iterator[Row]:
    policy = cg.Gaussian(demo.old_actor, 1.0)
    log = cg.collect("Pendulum-v1", policy, 6000, 0)
    extra = {"effort": log.action[:, 0] ** 2, "speed": log.obs[:, 2], "up": log.obs[:, 0] > 0.9}
    logs = dataclasses.replace(log, outcomes=extra), log
    sides = (functools.partial(cg.evaluate, each, demo.target, policy) for each in logs)
    ours, theirs = fastest(*sides, turns=2)
    yield Row(
        "`evaluate` with three outcomes / with none", seconds(ours, theirs), ours / theirs, 1.3
    )


def learning_time(callback: Any = None) -> float:
    """Of 10⁵ steps of PPO on CartPole."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    model = PPO("MlpPolicy", "CartPole-v1", seed=0)
    return timed(lambda: model.learn(10**5, callback=callback))


def with_estimates(wait: bool, every: int | None = None) -> float:
    from coptd_gym.integrations.sb3 import OffPolicyEvaluationCallback

    return learning_time(OffPolicyEvaluationCallback(wait=wait, every=every))


def with_episodes() -> tuple[float, int]:
    """The time with ten real episodes in place of each estimate, and the steps that they take."""
    from stable_baselines3.common.callbacks import EvalCallback
    from stable_baselines3.common.monitor import Monitor

    env: Any = Monitor(gym.make("CartPole-v1"))
    env.reset(seed=1)
    return learning_time(EvalCallback(env, n_eval_episodes=10, verbose=0)), env.get_total_steps()


def training() -> Iterator[Row]:
    plain, (by_episodes, steps) = in_new_process(learning_time), in_new_process(with_episodes)
    for wait, target in ((False, 1.15), (True, 1.5)):
        ours = in_new_process(with_estimates, wait)
        what = f"10⁵ steps of PPO on CartPole with the callback and `wait={wait}` / without it"
        yield Row(what, seconds(ours, plain), ours / plain, target)
    ours = in_new_process(with_estimates, True, 10_000)
    yield Row("the same with `every=10_000`", seconds(ours, plain), ours / plain, 2)
    what = "the cost of a step above which that is cheaper than ten episodes, in ms"
    detail = f"{seconds(ours, by_episodes)} with {steps:,} more steps"
    yield Row(what, detail, 1000 * (ours - by_episodes) / steps, 10)


def one_evaluation(steps: int, targets: int) -> tuple[float, float]:
    """In a new process, so that the time includes importing JAX and compiling."""
    log = cg.collect(gym.make_vec("Pendulum-v1", 50, "sync"), demo.behavior, steps, 0)
    policies = {
        str(k): cg.Gaussian(demo.new_actor, k / 12) if k else demo.target for k in range(targets)
    }
    began = time.perf_counter()
    cg.compare(log, policies, demo.behavior)
    return time.perf_counter() - began, peak_memory()


@contextlib.contextmanager
def busy_cores() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for _ in range(os.cpu_count() or 1):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", "while True: pass"])
            )
            stack.callback(process.kill)
        yield


def evaluating() -> Iterator[Row]:
    log = cg.collect("Taxi-v4", cg.Uniform(), 10**5, 0)
    (taken,) = fastest(lambda: cg.evaluate(log, [0.2, 0.2, 0.2, 0.2, 0.1, 0.1]), turns=1)
    yield Row("`evaluate` on 10⁵ steps of Taxi, in seconds", "", taken, 10)
    one, _ = in_new_process(one_evaluation, 10**5, 1)
    yield Row("`evaluate` on 10⁵ steps of Pendulum, in seconds", "", one, 20)
    ten, _ = in_new_process(one_evaluation, 10**5, 10)
    yield Row("ten targets / one", seconds(ten, one), ten / one, 3)
    longer, memory = in_new_process(one_evaluation, 10**6, 1)
    yield Row("10⁶ / 10⁵ steps", seconds(longer, one), longer / one, 4)
    yield Row("peak memory with 10⁶ steps, in GB", "", memory / 1e9, 2)
    with busy_cores():
        slowed, _ = in_new_process(one_evaluation, 10**5, 1)
    yield Row("every core busy / idle", seconds(slowed, one), slowed / one, 3)
