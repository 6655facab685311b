"""Pictures of finite MDPs, and a window to show frames in. Importing this imports pygame."""

import math
import os

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.envs.outcomes import Outcomes

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

_WIDTH, _HEIGHT, _MARGIN, _CAPTION = 640, 320, 16, 40
_ROOM = np.array([_WIDTH - 2 * _MARGIN, _HEIGHT - _CAPTION - _MARGIN])
_MIDDLE = np.array([_MARGIN, _CAPTION]) + _ROOM / 2
_MOST_ON_A_RING, _MOST_LINES = 300, 40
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


class StateMap:
    """The states shaded by mean reward, with a dot on the present one and the latest transition."""

    def __init__(self, outcomes: Outcomes, mode: str, fps: float) -> None:
        self._outcomes = outcomes
        self._window = Window(fps) if mode == "human" else None
        states = outcomes.pairs() // outcomes.n_actions
        # On a ring, the lines between far states do not run over the states between them.
        jumps = np.abs(outcomes.next_state - states).max() > 1
        is_ring = jumps and outcomes.n_states <= _MOST_ON_A_RING
        self._centers, self._cell = (_ring if is_ring else _grid)(outcomes.n_states)
        reward = np.bincount(states, outcomes.prob * outcomes.reward)
        shades = (reward - reward.min()) / (np.ptp(reward) or 1)
        self._background = pygame.Surface((_WIDTH, _HEIGHT))
        self._background.fill("white")
        side = max(1.0, 0.92 * self._cell)
        for (x, y), shade in zip(self._centers, shades, strict=True):
            colour = (_LOW + shade * (_HIGH - _LOW)).astype(int).tolist()
            pygame.draw.rect(self._background, colour, (x - side / 2, y - side / 2, side, side))

    def show(self, state: int | None, last_pair: int | None) -> Array | None:
        """`last_pair` numbers the state and the action that led to `state`."""
        surface = self._background.copy()
        if state is not None:
            caption = f"State {state}."
            if last_pair is not None:
                before, action = divmod(last_pair, self._outcomes.n_actions)
                caption = f"Action {action} led from state {before} to {state}."
                self._draw_transitions(surface, last_pair, state)
            pygame.font.init()
            pygame.draw.circle(surface, _AGENT, self._centers[state], max(4, 0.3 * self._cell))
            font = pygame.font.Font(None, 30)
            surface.blit(font.render(f"{caption} Green pays more.", True, "black"), (_MARGIN, 10))
        frame = pygame.surfarray.array3d(surface).swapaxes(0, 1)
        if self._window is None:
            return frame
        self._window.show(frame)
        return None

    def _draw_transitions(self, surface: pygame.Surface, pair: int, state: int) -> None:
        """A grey line to each likely next state, darker the likelier, and a bold one for
        the step.
        """
        outcomes = self._outcomes
        start = self._centers[pair // outcomes.n_actions]
        own = slice(*outcomes.offsets[pair : pair + 2])
        probs, next_states = outcomes.prob[own], outcomes.next_state[own]
        for index in np.argsort(probs)[-_MOST_LINES:]:
            grey = int(240 - 130 * probs[index] / probs.max())
            pygame.draw.aaline(surface, (grey,) * 3, start, self._centers[next_states[index]])
        pygame.draw.line(surface, _AGENT, start, self._centers[state], 3)

    def close(self) -> None:
        if self._window is not None:
            self._window.close()


def _grid(n: int) -> tuple[list[list[float]], float]:
    """The states' centres in reading order, and the room for each."""
    columns = n if n <= 20 else 10 * math.ceil(math.sqrt(n * 2.4) / 10)
    rows = math.ceil(n / columns)
    cell = min(_ROOM[0] / columns, _ROOM[1] / rows)
    row, column = np.divmod(np.arange(n), columns)
    offsets = np.column_stack([column - (columns - 1) / 2, row - (rows - 1) / 2])
    return (_MIDDLE + cell * offsets).tolist(), cell


def _ring(n: int) -> tuple[list[list[float]], float]:
    """The states' centres clockwise from the top, and the room for each."""
    cell = min(30, max(4, 2.2 * _ROOM[1] / n))
    angles = 2 * np.pi * np.arange(n) / n
    offsets = np.column_stack([np.sin(angles), -np.cos(angles)]) * (_ROOM * [0.8, 1] - cell) / 2
    return (_MIDDLE + offsets).tolist(), cell
