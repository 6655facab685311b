"""Passing a wrapper's steps to its agents, and noticing when the target changes under them."""

import collections
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.agents.intake import Lane
from coptd_gym.agents.linear import LinearAgent, intake_of
from coptd_gym.agents.lscop import LSCOP
from coptd_gym.agents.steps import pack
from coptd_gym.logs.transitions import Transition
from coptd_gym.policies.actors import Actor
from coptd_gym.policies.contexts import Context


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


def deliver(estimators: dict[str, Any], transitions: list[Transition]) -> None:
    """Give each transition to each estimator, once all the built-in ones have admitted them all."""
    if not estimators:
        return
    admitted, others = [], []
    for ahead, transition in enumerate(transitions):
        step = pack(transition)
        for estimator in estimators.values():
            if intake := intake_of(estimator):
                admitted.append((intake, step, intake.admit(step, transition, ahead)))
            else:
                others.append((estimator, transition))
    for intake, step, feeds in admitted:
        intake.accept(step, feeds)
    for estimator, transition in others:
        estimator.update(transition)


def open_lane(estimators: dict[str, Any], stream: int) -> Lane | None:
    intakes = [intake for each in estimators.values() if (intake := intake_of(each))]
    return Lane.opened(intakes, stream) if len(intakes) == len(estimators) else None


PROBE_EVERY = 128  # steps
_PROBES = 32


class TargetWatch:
    """It asks the target again about observations that it has met, one now and then."""

    def __init__(self) -> None:
        self.is_needed = True
        self._probes: collections.deque[tuple[Any, Array]] = collections.deque(maxlen=_PROBES)

    def check(self, estimators: dict[str, Any], actor: Actor, obs: Any, context: Context) -> None:
        if not self.is_needed or actor.has_memory or not _unaware(estimators):
            return
        if self._probes:
            asked, answer = self._probes[0]
            self._probes.rotate(-1)
            if not np.allclose(actor.fingerprint(*asked), answer, atol=1e-5):
                tell_of_new_target(estimators)
        asked = [obs], [context]
        self._probes.append((asked, actor.fingerprint(*asked)))


def _unaware(estimators: dict[str, Any]) -> dict[str, LinearAgent]:
    """The agents whose answers rest on old steps, and which do not know of a change yet."""
    return {
        name: each
        for name, each in estimators.items()
        if isinstance(each, LinearAgent)
        and hasattr(each, "ratio")
        and not each.checkpoint_state.recent.has_old_targets
    }


def tell_of_new_target(estimators: dict[str, Any]) -> None:
    for name, agent in _unaware(estimators).items():
        if not agent.steps:
            continue
        agent.checkpoint_state.recent.has_old_targets = True
        if isinstance(agent, LSCOP):
            warnings.warn(
                f"The target has changed, and the LSCOP agent {name!r} averages over all its past, "
                "so its values are those of a mix of targets. For the target as it is now, use "
                "env.estimate().",
                stacklevel=4,
            )
