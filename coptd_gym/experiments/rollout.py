"""Frames of a rollout, with panels that show what the agents make of it."""

import contextlib
import itertools
from collections import deque
from collections.abc import Generator
from typing import Any

import numpy as np
from PIL import Image

from coptd_gym._core.checks import Array
from coptd_gym._core.observations import as_array
from coptd_gym.envs.inspection import Env
from coptd_gym.experiments.online import exact_ratio
from coptd_gym.experiments.problems.problem import Problem
from coptd_gym.experiments.scoring import ratio_range, ratios_of, read_or_inf
from coptd_gym.pictures.canvas import Canvas, Line
from coptd_gym.pictures.colours import agent_styles
from coptd_gym.wrappers.single import OffPolicyEvaluationWrapper

_HISTORY = 200
_WIDTH, _HEIGHT = 380, 220  # of a panel


class _Run:
    """A policy in its own environment, which is reset whenever an episode ends."""

    def __init__(
        self, env: Env, behavior: Any, target: Any, agents: dict[str, Any], seed: int
    ) -> None:
        # With no agents the steps are only watched, and the policies need no density.
        self._env = OffPolicyEvaluationWrapper(env, behavior, target, agents, keep=1)
        self.obs, self.info = self._env.reset(seed=seed)
        self.earned = 0.0

    def step(self) -> None:
        self.obs, reward, terminated, truncated, self.info = self._env.step()
        self.earned += float(reward)
        if terminated or truncated:
            self.obs, _ = self._env.reset()

    def picture(self) -> Array:
        picture = self._env.render()
        if not isinstance(picture, np.ndarray):
            raise ValueError(
                f"{self._env.unwrapped} draws no rgb_array frames, so it cannot be shown."
            )
        return picture


def rollout_images(
    problem: Problem, agents: dict[str, Any], seed: int, every: int, side_by_side: bool
) -> Generator[Image.Image, None, None]:
    """One frame after each `every` steps, without end. Side by side, the target is run too."""
    behavior, target = problem.policy("behavior"), problem.policy("target")
    panels = _Panels(agents, exact_ratio(problem))
    with contextlib.ExitStack() as stack:
        runs = {
            "behavior": _Run(
                stack.enter_context(problem.make_env("rgb_array")), behavior, target, agents, seed
            )
        }
        if side_by_side:
            runs["target"] = _Run(
                stack.enter_context(problem.make_env("rgb_array")), target, target, {}, seed
            )
        for step in itertools.count(1):
            for run in runs.values():
                run.step()
            if step % every == 0:
                yield panels.draw(runs, step)


class _Panels:
    def __init__(self, agents: dict[str, Any], true_ratio: Array | None) -> None:
        self._agents, self._true_ratio = agents, true_ratio
        self._colours = {name: style.color for name, style in agent_styles(agents).items()}
        self._steps: deque[int] = deque(maxlen=_HISTORY)
        self._history: dict[tuple[str, str], deque[float]] = {
            (name, method): deque(maxlen=_HISTORY)
            for name, agent in agents.items()
            for method in ("value", "ratio")
            if hasattr(agent, method)
        }

    def draw(self, runs: dict[str, _Run], step: int) -> Image.Image:
        behavior = runs["behavior"]
        self._steps.append(step)
        for (name, method), history in self._history.items():
            history.append(
                read_or_inf(lambda read: read(behavior.obs), getattr(self._agents[name], method))
            )
        # The scenes fill the top row, and the numbers take the place that is left.
        columns = 1 + len(runs) if self._agents else len(runs)
        canvas = Canvas(columns * _WIDTH, (1 + bool(self._agents)) * _HEIGHT)
        for place, (name, run) in enumerate(runs.items()):
            left = place * _WIDTH
            canvas.picture(run.picture(), (left + 6, 26, left + _WIDTH - 6, _HEIGHT - 6))
            canvas.text(
                left + _WIDTH // 2, 6, f"{name}: {run.earned / step:.3g} reward a step", align=0.5
            )
        if self._agents:
            middle = columns * _WIDTH // 2
            self._draw_numbers(canvas, len(runs) * _WIDTH + 20, step, behavior.info["ope"])
            canvas.chart(
                (0, _HEIGHT, middle, 2 * _HEIGHT),
                "value of the present state",
                "step",
                self._lines("value"),
            )
            self._draw_ratios(canvas, (middle, _HEIGHT, 2 * middle, 2 * _HEIGHT))
        return canvas.image

    def _draw_numbers(self, canvas: Canvas, left: int, step: int, ope: dict[str, Any]) -> None:
        action = " ".join(f"{each:.3g}" for each in as_array(ope["action"]).ravel()[:3])
        lines = [
            (f"step {step:,}   action {action}", "black"),
            (
                f"ρ = {ope['target_prob']:.3g} / {ope['behavior_prob']:.3g} = {ope['rho']:.3g}",
                "black",
            ),
            (f"{'':14}{'value':>10}{'state ratio':>14}", "black"),
        ]
        for name, shade in self._colours.items():
            latest = (
                self._history.get((name, method), [None])[-1] for method in ("value", "ratio")
            )
            cells = [
                "" if each is None else "diverged" if each == np.inf else f"{each:.4g}"
                for each in latest
            ]
            lines.append((f"{name[:14]:14}{cells[0]:>10}{cells[1]:>14}", shade))
        gap = min(26, (_HEIGHT - 30) // len(lines))
        for row, (line, shade) in enumerate(lines):
            canvas.text(left, 26 + gap * row, line, shade, 14)

    def _draw_ratios(self, canvas: Canvas, box: tuple[int, int, int, int]) -> None:
        if self._true_ratio is None:
            canvas.chart(box, "state ratio of the present state", "step", self._lines("ratio"))
            return
        states = np.flatnonzero(self._true_ratio > 0)
        lines = [
            Line(states, each, self._colours[name])
            for name, each in ratios_of(self._agents, states).items()
        ]
        lines.append(Line(states, self._true_ratio[states], "black", is_dotted=True))
        canvas.chart(
            box,
            "state ratio, log scale (dotted: true)",
            "state",
            lines,
            ratio_range(self._true_ratio),
        )

    def _lines(self, method: str) -> list[Line]:
        return [
            Line(np.array(self._steps), np.array(history), self._colours[name])
            for (name, own), history in self._history.items()
            if own == method
        ]
