"""Feeding one log to an agent, and reading it along the way."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym._checks import Array
from coptd_gym._errors import DivergenceError, DivergenceWarning
from coptd_gym.experiments._agent_spec import AGENT_KINDS, AgentSpec
from coptd_gym.experiments._problem import Problem
from coptd_gym.experiments._reference import Reference
from coptd_gym.features import KMeansAggregation, OneHot
from coptd_gym.logs import Transitions


def checkpoints(steps: int, count: int) -> Array:
    """The step counts at which agents are read."""
    return np.unique(np.linspace(0, steps, count + 1).round().astype(int))[1:]


def cut(log: Transitions, marks: Array) -> list[Transitions]:
    return [log[start:stop] for start, stop in itertools.pairwise([0, *marks])]


def feed(agent: Any, log: Transitions) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)  # callers report it in their results
        if hasattr(agent, "update_many"):
            agent.update_many(log)
        else:
            for step in log:
                agent.update(step)


def read_or_inf(read: Callable[[Any], float], agent: Any) -> float:
    """A reading, or infinity if the agent has diverged."""
    try:
        with np.errstate(all="ignore"):
            reading = read(agent)
    except DivergenceError:
        return np.inf
    return reading if np.isfinite(reading) else np.inf


class Replay:
    """One seed's trajectory, ready to go through many agents."""

    def __init__(self, problem: Problem, reference: Reference, seed: int, readings: int) -> None:
        self._problem, self._reference = problem, reference
        self._log, self._marks = problem.collect(seed), checkpoints(problem.steps, readings)

    def errors(self, spec: AgentSpec, settings: dict[str, Any]) -> Array:
        """The error at each reading, infinite once the agent has diverged."""
        features = self._problem.build_features(self._problem.features)
        ours = spec._kind() in AGENT_KINDS.values() and not {
            "features",
            "ratio_features",
            "ratio",
        } & set(settings)
        if ours and type(features) is KMeansAggregation and self._problem.ratio_features is None:
            parts, reference, problem = self._clustered
        else:
            parts, reference, problem = self._parts, self._reference, self._problem
        agent, curve = spec.build(problem, settings), np.full(len(parts), np.inf)
        for index, part in enumerate(parts):
            feed(agent, part)
            curve[index] = read_or_inf(reference.error, agent)
            if curve[index] == np.inf:
                break
        return curve

    @functools.cached_property
    def _parts(self) -> list[Transitions]:
        return cut(self._log, self._marks)

    @functools.cached_property
    def _clustered(self) -> tuple[list[Transitions], Reference, Problem]:
        """The same over cluster numbers: finding a cluster costs far more than learning from it."""
        log, features = self._log, self._problem.build_features(self._problem.features)
        obs, next_obs, scored = (
            features.encode(each).indices.astype(np.int64)
            for each in (log.obs, log.next_obs, self._reference.observations)
        )
        numbered = dataclasses.replace(log, obs=obs, next_obs=next_obs, observation_space=None)
        problem = dataclasses.replace(self._problem)
        problem._built[repr(problem.features)] = OneHot(features.n_features)
        return cut(numbered, self._marks), self._reference._replace(observations=scored), problem
