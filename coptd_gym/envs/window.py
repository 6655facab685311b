"""A window for frames, which imports pygame only when it is opened."""

from typing import Any


def open_window(fps: float) -> Any:
    from coptd_gym.envs.drawing import Window

    window = Window(fps)
    window.require_screen()
    return window
