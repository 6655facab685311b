"""`coptd render`."""

import contextlib
import itertools
import os
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from coptd_gym._core import storage
from coptd_gym._core.checks import fits_in_memory
from coptd_gym.cli import options
from coptd_gym.cli.options import working
from coptd_gym.envs.window import open_window
from coptd_gym.experiments.rollout import rollout_images

_DEFAULT_AGENTS = ["cop-td", "etd", "td"]
_BYTES_PER_FRAME = 10**6


def render(
    source: options.Source,
    behavior: options.Behavior = None,
    target: options.Target = None,
    features: options.Features = None,
    ratio_features: options.RatioFeatures = None,
    agents: options.Agents = None,
    gamma: options.Gamma = None,
    steps: Annotated[
        int, Option(parser=options.count, metavar="COUNT", help="Steps of the behavior.")
    ] = 200,
    every: Annotated[
        int | None,
        Option(
            parser=options.count,
            metavar="COUNT",
            help="Steps between frames; by default, for about 200 frames.",
        ),
    ] = None,
    fps: Annotated[int, Option(min=1, max=50, help="Frames a second.")] = 10,
    side_by_side: Annotated[
        bool, Option("--side-by-side", help="Also run the target, and show it beside the behavior.")
    ] = False,
    seed: options.Seed = None,
    env_options: options.EnvOptions = None,
    out: Annotated[
        Path | None, Option("--out", "--gif", help="Write this GIF; otherwise open a window.")
    ] = None,
) -> None:
    """Watch a rollout while agents learn from it, or with --agent none alone."""
    from PIL import Image

    options.check_output(out, (".gif",))
    every = min(steps, every or max(1, steps // 200))
    count = steps // every
    problem = options.problem_from(
        source,
        env_options,
        behavior=behavior,
        target=target,
        features=features,
        ratio_features=ratio_features,
        gamma=gamma,
    )
    built = (
        {}
        if agents and agents[0].lower() == "none"
        else options.agents_for(problem, agents or _DEFAULT_AGENTS)
    )
    rollout = rollout_images(problem, built, options.seed_or_random(seed), every, side_by_side)
    with working("drawing") as progress, contextlib.closing(rollout):
        if out is None:
            with contextlib.closing(open_window(fps)) as window:
                all(window.show(np.asarray(frame)) for frame in itertools.islice(rollout, count))
            return
        fits_in_memory(f"A GIF of {count:,} frames", count * _BYTES_PER_FRAME, "Raise --every.")
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # or SDL looks for a screen, noisily
        images = []
        for frame in itertools.islice(rollout, count):
            images.append(frame.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE))
            progress(len(images), count)
        with storage.atomic_write(out) as file:
            images[0].save(
                file, "GIF", save_all=True, append_images=images[1:], duration=1000 // fps, loop=0
            )
    print(f"Wrote {count} frames to {out}")
