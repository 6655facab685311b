"""The share of a training run that its evaluations take."""

import numpy as np
import pytest

from coptd_gym.integrations.pacing import Budget


def run(first, later, chances=50, between=10.0):
    """When a run with a pretended clock evaluates, and the share of its time that this takes."""
    now, taken = [0.0], []
    budget = Budget(0.3, lambda: now[0])
    for k in range(1, chances + 1):
        now[0] += between
        if k == chances or budget.allows_another(k / chances):
            with budget.evaluating():
                now[0] += later if taken else first
            taken.append(k)
    return taken, 1 - chances * between / now[0]


@pytest.mark.parametrize(("first", "later"), [(20, 6), (100, 10), (60, 30)])
def test_slow_evaluations_use_their_share_and_are_spread_evenly(first, later):
    taken, share = run(first, later)
    assert 0.25 < share <= 0.3 and taken[0] == 1
    gaps = np.diff(taken[2:-1])  # The second comes early, since its cost is not yet known.
    assert gaps.max() <= gaps.min() + 1


def test_quick_evaluations_are_all_made():
    assert run(5, 1)[0] == list(range(1, 51))


def test_the_first_and_last_are_made_however_slow():
    assert run(1000, 1000)[0] == [1, 50]
