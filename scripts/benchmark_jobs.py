"""The benchmark's whole jobs: reading a table, rendering a rollout, and evaluating."""

import contextlib
import functools
import io
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import gymnasium as gym
import numpy as np
import polars as pl
from PIL import Image
from timing import Row, fastest, in_new_process, peak_memory

import coptd_gym as cg
from coptd_gym import cli, demo


def seconds(ours: float, theirs: float) -> str:
    return f"{ours:.3g} against {theirs:.3g} s"


def write_table(path: Path, steps: int, is_complete: bool = False) -> None:
    """Episodes of 50 steps, with four numbers of state. A complete one says where steps led."""
    rng, (episode, step) = np.random.default_rng(0), np.divmod(np.arange(steps), 50)
    walks = rng.normal(size=(4, steps // 50, 50)).cumsum(axis=2).reshape(4, steps)
    columns = {f"obs_{entry}": walk for entry, walk in enumerate(walks)}
    rest = {"action": rng.integers(3, size=steps), "reward": rng.random(steps)}
    frame = pl.DataFrame({"episode": episode, "step": step, **columns, **rest})
    if is_complete:
        after = {f"next_{name}": np.roll(walk, -1) + (step == 49) for name, walk in columns.items()}
        frame = frame.with_columns(**after, terminated=False, truncated=step == 49)
    frame.write_csv(path) if path.suffix == ".csv" else frame.write_parquet(path)


def one_read(path: Path) -> tuple[float, float]:
    return fastest(lambda: cg.read_log(path), turns=1)[0], peak_memory()


def reading() -> Iterator[Row]:
    for name, read in (("CSV", pl.read_csv), ("Parquet", pl.read_parquet)):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{power}.{name.lower()}") for power in (6, 7)]
            for path in paths:
                in_new_process(write_table, path, 10 ** int(path.stem))
            write_table(complete := paths[0].with_stem("complete"), 10**6, is_complete=True)
            for path, kind in ((complete, "with"), (paths[0], "without")):
                ours, theirs = fastest(
                    *(functools.partial(each, path) for each in (cg.read_log, read))
                )
                what = f"`read_log` / Polars, 10⁶ rows of {name} {kind} `next_obs` and end flags"
                yield Row(what, seconds(ours, theirs), ours / theirs, 3)
            short, long = (in_new_process(one_read, path) for path in paths)
        yield Row(
            f"time of 10⁷ / 10⁶ rows of {name}", seconds(long[0], short[0]), long[0] / short[0], 15
        )
        detail = f"{long[1] / 1e9:.2f} against {short[1] / 1e9:.2f} GB"
        yield Row(f"peak memory of 10⁷ / 10⁶ rows of {name}", detail, long[1] / short[1], 10)


def bare_gif(path: Path) -> None:
    with gym.make("CartPole-v1", render_mode="rgb_array") as env:
        env.reset(seed=0)
        frames = []
        for _ in range(200):
            if any(env.step(env.action_space.sample())[2:4]):
                env.reset()
            frames.append(Image.fromarray(np.asarray(env.render())))
    frames[0].save(path, save_all=True, append_images=frames[1:])


def rendering() -> Iterator[Row]:
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        path = Path(folder, "out.gif")
        line = "render CartPole-v1 --behavior uniform --target 0.4,0.6"
        ours, theirs = fastest(
            lambda: cli.main([*line.split(), "--out", str(path)]), lambda: bare_gif(path), turns=2
        )
    yield Row(
        "`coptd render` / CartPole's own frames as a GIF", seconds(ours, theirs), ours / theirs, 3
    )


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
    yield Row("`evaluate` on 10⁵ steps of Pendulum, in seconds", "", one, 45)
    ten, _ = in_new_process(one_evaluation, 10**5, 10)
    yield Row("ten targets / one", seconds(ten, one), ten / one, 3)
    longer, memory = in_new_process(one_evaluation, 10**6, 1)
    yield Row("10⁶ / 10⁵ steps", seconds(longer, one), longer / one, 4)
    yield Row("peak memory with 10⁶ steps, in GB", "", memory / 1e9, 2)
    with busy_cores():
        slowed, _ = in_new_process(one_evaluation, 10**5, 1)
    yield Row("every core busy / idle", seconds(slowed, one), slowed / one, 3)
