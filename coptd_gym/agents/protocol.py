"""What an estimator must offer."""

from typing import Protocol

from coptd_gym.logs.transitions import Transition


class Agent(Protocol):
    """Anything that learns from steps. The wrappers need no more than this.

    >>> class Counter:
    ...     steps = 0
    ...     def update(self, transition):
    ...         self.steps += 1
    >>> agent: Agent = Counter()

    With `value(obs)` too, it works in `check_agent`, sweeps and the command line.
    """

    def update(self, transition: Transition, /) -> object:
        """Learn from one step."""
