"""Scoring agents against a reference while one log is fed to them."""

import dataclasses
import functools
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy

from coptd_gym import exact
from coptd_gym._core.checks import Array
from coptd_gym._core.errors import DivergenceWarning
from coptd_gym._core.observations import restore_all
from coptd_gym.agents.deep_cop_td import DeepCOPTD
from coptd_gym.agents.lscop import LSCOP
from coptd_gym.agents.reading import read_many, read_or_inf
from coptd_gym.envs.inspection import has_table, step_changer
from coptd_gym.exact.fixed_points import MAX_DENSE_STATES
from coptd_gym.exact.model import as_model
from coptd_gym.experiments.problems.agent_spec import AGENT_KINDS, AgentSpec
from coptd_gym.experiments.problems.problem import Problem
from coptd_gym.features.aggregation import KMeansAggregation
from coptd_gym.features.base import safe_encode
from coptd_gym.features.states import OneHot
from coptd_gym.logs.transitions import Transitions

_SEED = 2**31 + 1  # apart from the seeds of runs
_POINTS = 2000


class Reference(NamedTuple):
    """True numbers at some observations, and each one's weight in the error."""

    observations: Any
    weights: Array
    truth: Array
    reads: str  # "value" or "ratio"

    def error(self, agent: Any) -> float:
        """The weighted sum of squared errors."""
        return float(
            self.weights @ (read_many(agent, self.reads, self.observations) - self.truth) ** 2
        )


def exact_model(problem: Problem) -> exact.Model | None:
    """The problem's table, if it has one that is small enough to solve."""
    with problem.make_env() as env:
        model = as_model(env) if has_table(env) and not step_changer(env) else None
    return model if model and model.n_states <= MAX_DENSE_STATES else None


def exact_values(problem: Problem, model: exact.Model, lam: float = 0.0) -> Reference:
    """On-policy TD's limit in every state, weighted by d_π."""
    features, target = problem.build_features(problem.features), problem.policy("target")
    states = np.arange(model.n_states)
    theta = exact.td_fixed_point(model, target, features, problem.gamma, lam)
    values = safe_encode(features, states).to_csr(features.n_features) @ theta
    return Reference(states, exact.stationary_distribution(model, target), values, "value")


def reference_for(problem: Problem) -> Reference:
    model = exact_model(problem)
    if problem.error == "ratio":
        if model is None:
            raise ValueError(
                f'{problem.name}: error = "ratio" needs a finite environment. Use "value".'
            )
        ratio = exact.true_ratio(model, problem.policy("behavior"), problem.policy("target"))
        return Reference(np.arange(model.n_states), np.ones(model.n_states), ratio, "ratio")
    return _simulated_values(problem) if model is None else exact_values(problem, model)


def _simulated_values(problem: Problem) -> Reference:
    """On-policy TD's limit on a run of the target, by least squares, at states of that run."""
    target = problem.policy("target")
    log = problem.run_policy(target, problem.steps, _SEED).for_target(target)
    features = problem.build_features(problem.features)
    agent = LSCOP(features, gamma=problem.gamma, ratio_features=problem.build_features("constant"))
    agent.update_many(log)
    chosen = np.random.default_rng(0).choice(len(log), min(len(log), _POINTS), replace=False)
    observations = restore_all(log.observation_space, log.obs[chosen])
    return Reference(
        observations, np.full(len(chosen), 1 / len(chosen)), agent.value(observations), "value"
    )


def monte_carlo(problem: Problem, seed: int | None) -> tuple[Reference, float]:
    """Discounted returns from the states of a run of the target, and their mean's standard error.

    The time limit is lifted, since values bootstrap through it.
    """
    endless = dataclasses.replace(problem, max_episode_steps=-1)
    log = endless.run_policy(problem.policy("target"), problem.steps, seed)
    stops = np.flatnonzero(log.terminated | log.truncated) + 1
    returns = np.concatenate(
        [
            scipy.signal.lfilter([1], [1, -problem.gamma], rewards[::-1])[::-1]
            for rewards in np.split(log.reward, stops)
            if len(rewards)
        ]
    )
    # In the last, unfinished episode only the returns that have all but converged count.
    horizon = np.log(1e-3) / np.log(np.clip(problem.gamma, 1e-9, 1 - 1e-12))
    usable = max(stops[-1] if len(stops) else 0, int(len(log) - horizon))
    if usable < 20:
        raise ValueError("The Monte Carlo run is too short to see a whole return. Raise --steps.")
    blocks = [block.mean() for block in np.array_split(returns[:usable], 20)]
    chosen = np.linspace(0, usable - 1, min(usable, 10 * _POINTS)).astype(int)
    observations = restore_all(log.observation_space, log.obs[chosen])
    reference = Reference(
        observations, np.full(len(chosen), 1 / len(chosen)), returns[chosen], "value"
    )
    return reference, float(np.std(blocks, ddof=1) / np.sqrt(len(blocks)))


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


class Replay:
    """One seed's trajectory, ready to go through many agents."""

    def __init__(self, problem: Problem, reference: Reference, seed: int, readings: int) -> None:
        self._problem, self._reference = problem, reference
        self._log, self._marks = problem.collect(seed), checkpoints(problem.steps, readings)

    def errors(self, spec: AgentSpec, settings: dict[str, Any]) -> Array:
        """The error at each reading, infinite once the agent has diverged."""
        features = self._problem.build_features(self._problem.features)
        ours = spec.kind() in set(AGENT_KINDS.values()) - {DeepCOPTD} and not {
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
        problem.built_features[repr(problem.features)] = OneHot(features.n_features)
        return cut(numbered, self._marks), self._reference._replace(observations=scored), problem
