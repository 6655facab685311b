"""Handing transitions to estimators."""

from collections.abc import Mapping
from typing import Any

from coptd_gym._observations import any_example
from coptd_gym.agents import is_builtin_agent, pack
from coptd_gym.logs import Transition
from coptd_gym.policies import PolicyPair, is_countable, pair_up, required_target
from coptd_gym.sources import spaces_of


def checked_estimators(estimators: Any) -> dict[str, Any]:
    """A new dict of the caller's own objects."""
    estimators = {} if estimators is None else estimators
    if not isinstance(estimators, Mapping):
        raise ValueError(
            f'estimators must be a dict such as {{"cop": agent}}, got {estimators!r:.80}.'
        )
    for name, estimator in estimators.items():
        if isinstance(estimator, type | dict) or not callable(getattr(estimator, "update", None)):
            raise ValueError(
                f"The estimator {name!r} must be an object with update(transition), got "
                f"{estimator!r:.80}."
            )
    if len({id(estimator) for estimator in estimators.values()}) < len(estimators):
        raise ValueError(
            "One estimator is listed twice, and would learn each step twice. Drop one."
        )
    return dict(estimators)


def pair_for(env: Any, behavior: Any, target: Any, only_keeps: bool) -> PolicyPair:
    """Steps that are only kept for reports need no importance ratio."""
    pair = pair_up(behavior, required_target(target), *spaces_of(env))
    pair.needs_ratio = not only_keeps
    if pair.needs_ratio and not is_countable(spaces_of(env)[1]):
        pair.require_densities(any_example(spaces_of(env)[0]))
    return pair


def deliver(estimators: dict[str, Any], transitions: list[Transition]) -> None:
    """Give each transition to each estimator, once all the built-in ones have admitted them all."""
    if not estimators:
        return
    admitted, others = [], []
    for ahead, transition in enumerate(transitions):
        step = pack(transition)
        for estimator in estimators.values():
            if is_builtin_agent(estimator):
                admitted.append((estimator, step, estimator._admit(step, transition, ahead)))
            else:
                others.append((estimator, transition))
    for estimator, step, feeds in admitted:
        estimator._accept(step, feeds)
    for estimator, transition in others:
        estimator.update(transition)
