"""The checks that every agent must pass, built-in or a user's."""

import copy
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.agents.checkpoints import load
from coptd_gym.agents.deep_cop_td import DeepCOPTD
from coptd_gym.agents.protocol import Agent
from coptd_gym.features.base import Features
from coptd_gym.features.states import OneHot
from coptd_gym.logs.transitions import Transition, Transitions

_STATES = 5


def check_agent(make: Callable[[Features], Agent]) -> list[str]:
    """Check an agent's contract.

    >>> from coptd_gym import TD
    >>> check_agent(TD)[:2]
    ['takes_steps', 'is_repeatable']

    Only `update` is required; each further check runs if the agent has what it needs.

    Args:
        make: Builds a new agent, given features for five one-hot states.

    Returns:
        The names of the checks that ran.

    Raises:
        AssertionError: At the first check that fails.
    """
    steps, ran = _episodes(), []
    if make is DeepCOPTD:  # It learns its own features.
        return check_agent(lambda _: DeepCOPTD())
    for check, needs in _CHECKS:
        if all(hasattr(make(OneHot(_STATES)), name) for name in needs):
            name = check.__name__.lstrip("_")
            if not check(lambda: make(OneHot(_STATES)), steps):
                raise AssertionError(f"The agent fails {name}: {check.__doc__}")
            ran.append(name)
    return ran


def _episodes() -> list[Transition]:
    """Two interleaved streams, with both kinds of episode end and resets in mid-episode."""
    rng = np.random.default_rng(0)
    states, steps = [0, 1], []
    for _ in range(400):
        stream, first = int(rng.integers(2)), bool(rng.random() < 0.03)
        state = int(rng.integers(_STATES)) if first else states[stream]
        action, after = int(rng.integers(2)), int(rng.integers(_STATES))
        ended, cut = (rng.random(2) < 0.05).tolist()
        reward, rho = rng.random(), (0.8, 1.2)[action]
        steps.append(Transition(state, action, reward, after, ended, cut, rho, first, stream, 0.5))
        states[stream] = int(rng.integers(_STATES)) if ended or cut else after
    return steps


def _fed(agent: Any, steps: list[Transition]) -> Any:
    for step in steps:
        agent.update(step)
    return agent


def _reading(agent: Any) -> Array:
    reads = [getattr(agent, name) for name in ("value", "ratio") if hasattr(agent, name)]
    return np.array([read(state) for read in reads for state in range(_STATES)], dtype=float)


def _agree(one: Any, other: Any) -> bool:
    return np.allclose(_reading(one), _reading(other), rtol=1e-9, atol=1e-12)


def _takes_steps(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """After ordinary steps, its estimates must be finite and `steps` must count them."""
    agent = _fed(new(), steps)
    count = getattr(agent, "steps", None)
    return bool(np.isfinite(_reading(agent)).all()) and (
        not isinstance(count, int) or count == len(steps)
    )


def _is_repeatable(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """Two new agents given the same steps must agree."""
    first = _reading(_fed(new(), steps))
    return np.array_equal(first, _reading(_fed(new(), steps)))


def _learns(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """Its values must depend on the rewards."""
    richer = [step._replace(reward=step.reward + 1) for step in steps]
    return not _agree(_fed(new(), steps), _fed(new(), richer))


def _reads_change_nothing(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """Reading in between must not change a later result."""
    agent = new()
    for start in range(0, len(steps), 37):
        _reading(_fed(agent, steps[start : start + 37]))
    return _agree(agent, _fed(new(), steps))


def _refuses_bad_steps(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """A NaN reward or a negative ρ must raise ValueError and change nothing."""
    agent = _fed(new(), steps[:200])
    for bad in (steps[200]._replace(reward=np.nan), steps[200]._replace(rho=-1.0)):
        try:
            agent.update(bad)
        except ValueError:
            continue
        return False
    return _agree(_fed(agent, steps[200:]), _fed(new(), steps))


def _batches_match_steps(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """update_many must equal one update a step, however the data is cut."""
    agent = new()
    for start, stop in ((0, 1), (1, 150), (150, len(steps))):
        agent.update_many(Transitions.from_steps(steps[start:stop]))
    return _agree(agent, _fed(new(), steps))


def _copies_continue(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """A deep copy, or a pickled one, must continue as the original does, and apart from it."""
    agent = _fed(new(), steps[:200])
    copies = [copy.deepcopy(agent)]
    kind = type(agent)
    # Pickle needs a class that it can import by name.
    if getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind:
        copies.append(pickle.loads(pickle.dumps(agent)))
    whole = _fed(new(), steps)
    return all(_agree(_fed(each, steps[200:]), whole) for each in (agent, *copies))


def _checkpoints_continue(new: Callable[[], Any], steps: list[Transition]) -> bool:
    """A saved and loaded agent must continue as the original does."""
    with tempfile.TemporaryDirectory() as folder:
        _fed(new(), steps[:200]).save(Path(folder, "agent.npz"))
        resumed = load(Path(folder, "agent.npz"))
    return _agree(_fed(resumed, steps[200:]), _fed(new(), steps))


_CHECKS = (
    (_takes_steps, ()),
    (_is_repeatable, ("value",)),
    (_learns, ("value",)),
    (_reads_change_nothing, ("value",)),
    (_refuses_bad_steps, ("value", "update_many")),
    (_batches_match_steps, ("value", "update_many")),
    (_copies_continue, ("value",)),
    (_checkpoints_continue, ("save", "checkpoint_state")),
)
