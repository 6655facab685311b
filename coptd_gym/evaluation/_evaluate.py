"""`evaluate` and `compare`."""

from collections.abc import Mapping
from typing import Any

from coptd_gym import _checks
from coptd_gym.evaluation._evaluator import Evaluation, Evaluator
from coptd_gym.evaluation.data import QUANTITIES, Behavior, PreparedLog, TargetActions
from coptd_gym.evaluation.inference import effective_sample_size
from coptd_gym.evaluation.methods import Settings, baselines
from coptd_gym.evaluation.results import Comparison, Report, visits
from coptd_gym.features import Features, require_features
from coptd_gym.policies import action_space_of, required_target
from coptd_gym.sources import as_log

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
    log = as_log(source, policies, behavior, steps, seed)
    if len(log) < _LEAST_STEPS:
        raise ValueError(f"{len(log)} steps are too few to evaluate anything. Give thousands.")
    data = PreparedLog(log, action_space_of(log, [*policies, behavior]))
    known = Behavior(data, behavior)
    evaluator, reports = Evaluator(data, known, "auto", Settings(gamma, features, 0)), {}
    for name, policy in targets.items():
        target = TargetActions(data, policy, known, data.log.rho if len(targets) == 1 else None)
        reports[name] = _report(data, target, gamma, evaluator(target))
    return Comparison(reports, by)


def _report(
    data: PreparedLog, target: TargetActions, gamma: float, evaluation: Evaluation
) -> Report:
    result, notes = evaluation.result, []
    estimates = {name: each.estimate() for name, each in result.quantities.items()}
    if target.behavior.is_estimated and target.taken is not None:
        notes.append(
            "The behavior's probabilities were estimated from the log. That assumes that it acted "
            "on nothing but the logged observation."
        )
    if data.time_limit and not data.log.time_limit:
        notes.append(f"The time limit was taken to be {data.time_limit:,} steps, from the log.")
    return Report(
        discounted_return=estimates.get("discounted_return"),
        episode_return=estimates.get("episode_return"),
        average_reward=estimates["average_reward"],
        effective_sample_size=effective_sample_size(result.weights),
        warnings=[finding.message for finding in result.findings],
        notes=notes,
        baselines=baselines(data, target.rho, gamma, *result.values),
        gamma=gamma,
        steps=data.steps,
        episodes=data.episodes,
        _visits=visits(data, result.shares),
        _errors=result.quantities,
    )
