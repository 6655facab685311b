"""Frames of a rollout, with a panel that shows what the agents make of it."""

import itertools
from collections import deque
from collections.abc import Generator
from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._figures import colour, new_figure
from coptd_gym.experiments import _replay
from coptd_gym.experiments._online import exact_ratio
from coptd_gym.experiments._online_plots import draw_ratios_by_state
from coptd_gym.experiments._problem import Problem
from coptd_gym.wrappers import OffPolicyEvaluationWrapper

_HISTORY = 200


def frames(
    problem: Problem, agents: dict[str, Any], seed: int, every: int
) -> Generator[Array, None, None]:
    """One RGB frame after each `every` steps, without end."""
    base = problem.make_env("rgb_array")
    panel = _Panel(agents, exact_ratio(problem))
    with OffPolicyEvaluationWrapper(
        base, problem.policy("behavior"), problem.policy("target"), agents
    ) as env:
        obs, _ = env.reset(seed=seed)
        for step in itertools.count(1):
            obs, _, terminated, truncated, info = env.step()
            if terminated or truncated:
                obs, _ = env.reset()
            if step % every == 0:
                picture = env.render()
                if not isinstance(picture, np.ndarray):
                    raise ValueError(
                        f"{problem.env} draws no rgb_array frames, so it cannot be shown."
                    )
                yield panel.draw(picture, step, info["ope"], obs)


class _Panel:
    def __init__(self, agents: dict[str, Any], true_ratio: Array | None) -> None:
        self._agents, self._true_ratio = agents, true_ratio
        self._figure, self._axes = new_figure(2, 2, (4.3, 2.5))
        self._figure.set_dpi(90)
        self._figure.set_layout_engine(None)  # one that follows the tick labels would jitter
        self._figure.subplots_adjust(0.07, 0.1, 0.97, 0.98, 0.25, 0.2)
        self._steps: deque[int] = deque(maxlen=_HISTORY)
        self._history: dict[tuple[str, str], deque[float]] = {
            (name, method): deque(maxlen=_HISTORY)
            for name, agent in agents.items()
            for method in ("value", "ratio")
            if hasattr(agent, method)
        }

    def draw(self, picture: Array, step: int, ope: dict[str, Any], obs: Any) -> Array:
        self._steps.append(step)
        for (name, method), history in self._history.items():
            history.append(
                _replay.read_or_inf(lambda read: read(obs), getattr(self._agents[name], method))
            )
        scene, text, values, ratios = self._axes
        for axes in self._axes:
            axes.clear()
        scene.imshow(picture)
        scene.axis("off")
        self._draw_text(text, step, ope)
        self._draw_history(values, "value")
        if self._true_ratio is None:
            self._draw_history(ratios, "ratio")
        else:
            draw_ratios_by_state(ratios, self._agents, self._true_ratio)
            ratios.axvline(obs, color="grey", alpha=0.4)
            ratios.set_title("ratio by state (dashed: true)", fontsize=10)
        canvas: Any = self._figure.canvas
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _draw_text(self, axes: Any, step: int, ope: dict[str, Any]) -> None:
        action = np.array2string(np.asarray(ope["action"]), precision=2, threshold=4)
        lines = [
            (f"step {step:,}   action {action}", "black"),
            (
                f"ρ = {ope['target_prob']:.3g} / {ope['behavior_prob']:.3g} = {ope['rho']:.3g}",
                "black",
            ),
            (f"{'':12}{'value':>10}{'ratio':>10}", "black"),
        ]
        for index, name in enumerate(self._agents):
            latest = (
                self._history.get((name, method), [None])[-1] for method in ("value", "ratio")
            )
            cells = [
                "" if each is None else "diverged" if each == np.inf else f"{each:.4g}"
                for each in latest
            ]
            lines.append((f"{name[:12]:12}{cells[0]:>10}{cells[1]:>10}", colour(index)))
        gap = min(0.125, 0.9 / len(lines))
        for row, (line, shade) in enumerate(lines):
            axes.text(-0.05, 0.88 - gap * row, line, color=shade, family="monospace", size=11)
        axes.axis("off")

    def _draw_history(self, axes: Any, method: str) -> None:
        for index, name in enumerate(self._agents):
            if (name, method) in self._history:
                axes.plot(self._steps, self._history[name, method], color=colour(index))
        axes.set_xlabel("step")
        axes.set_title(f"{method} of the present state", fontsize=10)
        axes.locator_params(axis="x", nbins=4)
