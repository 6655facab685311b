"""`evaluate` and `compare`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from coptd_gym import _checks
from coptd_gym.envs import _inspect
from coptd_gym.evaluation import _diagnostics
from coptd_gym.evaluation._baselines import baselines
from coptd_gym.evaluation._collect import collect
from coptd_gym.evaluation._comparison import Comparison
from coptd_gym.evaluation._data import Data
from coptd_gym.evaluation._ensemble import answer
from coptd_gym.evaluation._ratios import Ratios, ratios_for
from coptd_gym.evaluation._report import QUANTITIES, Report
from coptd_gym.evaluation._visits import visits
from coptd_gym.features._base import Features, require_features
from coptd_gym.integrations.minari import from_minari
from coptd_gym.policies._logged import action_space_of
from coptd_gym.policies._pair import pair_up, required_target
from coptd_gym.transitions import Transitions

_LEAST_STEPS = 10


def evaluate(
    source: Any,
    target: Any,
    behavior: Any = None,
    *,
    gamma: float = 0.99,
    steps: int = 100_000,
    features: Features | None = None,
    seed: int | None = None,
) -> Report:
    """How good `target` is, from data of `behavior` alone.

    >>> report = evaluate("coptd_gym/Chain-v0", [0.49, 0.51], [0.51, 0.49], steps=10**6, seed=0)
    >>> round(report.average_reward.value, 2)
    0.88

    Args:
        source: an environment or its id, on which `behavior` runs for `steps` steps from `seed`;
            or a log, as `Transitions` or a Minari dataset, all of which is used.
        behavior: for a log, it overrides `behavior_prob`. With neither, and discrete actions, the
            behavior is estimated from the log.
        features: by default they are picked from the data.
    """
    targets = {"target": target}
    return compare(
        source, targets, behavior, gamma=gamma, steps=steps, features=features, seed=seed
    )["target"]


def compare(
    source: Any,
    targets: Mapping[str, Any],
    behavior: Any = None,
    *,
    gamma: float = 0.99,
    steps: int = 100_000,
    features: Features | None = None,
    seed: int | None = None,
    by: str | None = None,
) -> Comparison:
    """`evaluate` for several targets on one set of data, ranked.

    >>> targets = {"left": [0.6, 0.4], "right": [0.4, 0.6]}
    >>> compare(gym.make("coptd_gym/Chain-v0", n_states=6), targets, [0.5, 0.5], seed=0).ranking
    ['right', 'left']

    `by` names the quantity to rank by: the discounted return if episodes end, else average reward.
    """
    if not isinstance(targets, Mapping) or not targets:
        raise ValueError(f'targets must be a dict such as {{"name": policy}}, got {targets!r:.80}.')
    gamma = _checks.number("gamma", gamma, 0, 1)
    if features is not None:
        require_features("features", features)
    if by is not None:
        _checks.choice("by", by, QUANTITIES)
    policies = [required_target(target) for target in targets.values()]
    log = _log_from(source, policies, behavior, steps, seed)
    if len(log) < _LEAST_STEPS:
        raise ValueError(f"{len(log)} steps are too few to evaluate anything. Give thousands.")
    data, space = Data(log), action_space_of(log, [*policies, behavior])
    reports = {}
    for name, target in targets.items():
        ratios = ratios_for(data, target, behavior, space, trust_rho=len(targets) == 1)
        reports[name] = _report(data, ratios, gamma, features)
    return Comparison(reports, by)


def _log_from(
    source: Any, targets: list[Any], behavior: Any, steps: int, seed: int | None
) -> Transitions:
    if isinstance(source, Transitions):
        return source
    if type(source).__module__.startswith("minari."):
        return from_minari(source)
    if isinstance(source, str):
        with _inspect.make(source) as env:
            return _log_from(env, targets, behavior, steps, seed)
    if not isinstance(source, gym.Env):
        raise ValueError(
            "source must be a single environment, its id, Transitions or a Minari dataset, got "
            f"{source!r:.80}."
        )
    for target in targets:  # a bad one should not wait for the data
        pair_up(behavior, target, source.observation_space, source.action_space)
    return collect(source, behavior, steps, seed)


def _report(data: Data, ratios: Ratios, gamma: float, features: Features | None) -> Report:
    trust_rho = ratios.estimated or _diagnostics.ratios_average_one(ratios)
    found = answer(data, ratios, gamma, features, trust_rho)
    findings = _diagnostics.findings(data, ratios, found)
    void = {name for finding in findings for name in finding.voids}
    widening = sum(finding.widens for finding in findings)
    errors = {
        name: each._replace(bias=np.inf if name in void else each.bias + widening * abs(each.value))
        for name, each in found.quantities.items()
    }
    estimates = {name: each.estimate() for name, each in errors.items()}
    notes = []
    if ratios.estimated:
        notes.append(
            "The behavior's probabilities were estimated from the log. That assumes that it acted "
            "on nothing but the logged observation."
        )
    if data.time_limit and not data.log.time_limit:
        notes.append(f"The time limit was taken to be {data.time_limit:,} steps, from the log.")
    weights, *model = found.best.main
    return Report(
        discounted_return=estimates.get("discounted_return"),
        episode_return=estimates.get("episode_return"),
        average_reward=estimates["average_reward"],
        effective_sample_size=_diagnostics.effective_sample_size(weights),
        warnings=[finding.message for finding in findings],
        notes=notes,
        baselines=baselines(data, ratios.rho, gamma, *model),
        gamma=gamma,
        steps=data.steps,
        episodes=data.episodes,
        _visits=visits(data, found.best.shares),
        _errors=errors,
    )
