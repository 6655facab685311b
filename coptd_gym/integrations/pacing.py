"""Which evaluations a training run can afford."""

import contextlib
import time
from collections.abc import Callable, Iterator


class Budget:
    """It keeps the time spent on evaluating within a share of one call of `learn`.

    The first evaluation is slow, since it compiles, and the last is never left out. The time for
    both is set aside evenly over the run, so that the others are spread evenly too.

    Args:
        share: The share of the whole run's time that evaluating may take.
        clock: Gives the time in seconds.
    """

    def __init__(self, share: float, clock: Callable[[], float] = time.perf_counter) -> None:
        self._share, self._clock, self._began = share, clock, clock()
        self._costs: list[float] = []

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Count the time of one evaluation."""
        began = self._clock()
        try:
            yield
        finally:
            self._costs.append(self._clock() - began)

    def allows_another(self, progress: float) -> bool:
        """`progress` is the share of the run's steps that have been taken."""
        if not self._costs:
            return True
        first, *later = self._costs
        expected = later[-1] if later else 0.0
        learning = self._clock() - self._began - sum(self._costs)
        charged = sum(later) + expected + progress * (first + expected)
        return charged <= self._share * (learning + charged)
