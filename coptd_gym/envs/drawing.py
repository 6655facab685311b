"""Pictures of finite MDPs, and a window to show frames in. Importing this imports pygame."""

import math
import os

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.envs.outcomes import Outcomes

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

_WIDTH, _HEIGHT, _MARGIN, _CAPTION = 640, 320, 16, 40
_LOW, _HIGH, _AGENT = np.array([226, 232, 240]), np.array([110, 196, 150]), (213, 94, 0)


class Window:
    def __init__(self, fps: float) -> None:
        pygame.display.init()
        self._fps, self._clock = fps, pygame.time.Clock()
        self._screen: pygame.Surface | None = None

    def require_screen(self) -> None:
        """Without a screen SDL draws to nowhere, which is only right if it was told to."""
        if (
            pygame.display.get_driver() in ("offscreen", "dummy")
            and "SDL_VIDEODRIVER" not in os.environ
        ):
            raise ValueError("There is no screen to open a window on. Write a GIF with --out.")

    def show(self, frame: Array) -> bool:
        """Show an RGB frame. False once the user has closed the window."""
        if self._screen is None:
            self._screen = pygame.display.set_mode((frame.shape[1], frame.shape[0]))
        self._screen.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.display.flip()
        self._clock.tick(self._fps)
        return not any(event.type == pygame.QUIT for event in pygame.event.get())

    def close(self) -> None:
        pygame.display.quit()


class StateGrid:
    """The states in reading order, shaded by mean reward, with a dot on the present one."""

    def __init__(self, outcomes: Outcomes, mode: str, fps: float) -> None:
        n = outcomes.n_states
        self._window = Window(fps) if mode == "human" else None
        self._columns = n if n <= 20 else 10 * math.ceil(math.sqrt(n * 2.4) / 10)
        rows = math.ceil(n / self._columns)
        height = _HEIGHT - _CAPTION - _MARGIN
        self._cell = min((_WIDTH - 2 * _MARGIN) / self._columns, height / rows)
        self._left = (_WIDTH - self._cell * self._columns) / 2
        self._top = _CAPTION + (height - self._cell * rows) / 2
        reward = np.bincount(
            outcomes.pairs() // outcomes.n_actions, outcomes.prob * outcomes.reward
        )
        shades = (reward - reward.min()) / (np.ptp(reward) or 1)
        self._background = pygame.Surface((_WIDTH, _HEIGHT))
        self._background.fill("white")
        side = max(1.0, 0.92 * self._cell)
        for state, shade in enumerate(shades):
            x, y = self._center(state)
            colour = (_LOW + shade * (_HIGH - _LOW)).astype(int).tolist()
            pygame.draw.rect(self._background, colour, (x - side / 2, y - side / 2, side, side))

    def _center(self, state: int) -> tuple[float, float]:
        row, column = divmod(state, self._columns)
        return self._left + (column + 0.5) * self._cell, self._top + (row + 0.5) * self._cell

    def show(self, state: int | None) -> Array | None:
        surface = self._background.copy()
        if state is not None:
            pygame.font.init()
            pygame.draw.circle(surface, _AGENT, self._center(state), max(3, 0.3 * self._cell))
            caption = f"State {state}. States run in reading order; green pays more."
            surface.blit(pygame.font.Font(None, 24).render(caption, True, "black"), (_MARGIN, 12))
        frame = pygame.surfarray.array3d(surface).swapaxes(0, 1)
        if self._window is None:
            return frame
        self._window.show(frame)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
