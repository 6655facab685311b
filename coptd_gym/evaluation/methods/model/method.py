"""A learned model of the environment, in which the target is played from the logged starts."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.intervals import Measurement
from coptd_gym.evaluation.methods.interface import (
    Finding,
    Method,
    MethodFailed,
    Result,
    quantities_from,
)
from coptd_gym.logs.entries import entry_names
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.estimates import QUANTITIES, readable

if TYPE_CHECKING:
    from coptd_gym.evaluation.methods.model.fitted import FittedModel, Played

_LEAST_STEPS = 500  # With fewer, a fold is too short to check the model on.
_MAX_ENTRIES, _MAX_ACTIONS = 512, 1024  # With more, the networks would be too slow to simulate.
_NOVEL, _UNKNOWN_NOVELTY = 0.15, 0.6  # These shares of novel steps warn, and leave no answer.
_UNFAMILIAR = 0.2  # It warns if this share of the return is paid at ends unlike the logged ones.
_BEYOND, _DIVERGED = 0.05, 0.25  # These shares of diverged episodes warn, and leave no answer.
_MISMATCH = 0.02  # A smaller gap in the behavior's return is allowed for, and needs no warning.
_NO_EFFECT = 1e-6  # A change of the return by this share is rounding.

_CLOSER = "Log steps of a policy closer to the target, such as the target itself with some noise."


class ModelMethod(Method):
    is_slow = True
    _fitted: "FittedModel | MethodFailed | None" = None

    def why_unsupported(self, target: TargetActions) -> str | None:
        data = self.data
        if target.actor is None:
            return "it needs a target that can act, which PerRow cannot"
        if data.steps < _LEAST_STEPS:
            return f"it needs at least {_LEAST_STEPS} steps, and the log has {data.steps}"
        if (data.log.obs[0].size * (1 + data.history) > _MAX_ENTRIES and not data.is_rich) or (
            data.actions and data.actions.n > _MAX_ACTIONS
        ):
            return f"it takes at most {_MAX_ENTRIES} entries of state and {_MAX_ACTIONS} actions"
        if data.is_rich:
            return 'it cannot simulate images or text. Use method="neural"'
        if target.actor.info_keys:
            return 'it cannot simulate the info that the target reads. Use method="neural"'
        return None

    def prediction_errors(self) -> tuple[Array, Array] | None:
        try:
            script = self._trained().script
        except MethodFailed:
            return None
        rows = np.flatnonzero(script.steps.moved)
        return (rows, script.errors[rows]) if len(rows) else None

    def estimate(self, target: TargetActions) -> Result:
        assert target.actor is not None
        model, data = self._trained(), self.data
        played, kinds = model.played(target.actor), model.totals.kinds
        main = "episode" if data.episodes else "long_run"
        if (diverged := np.mean(played.main.diverged_at < kinds[main].limit)) > _DIVERGED:
            raise MethodFailed(
                f"it diverged: {diverged:.0%} of the target's simulated episodes left the range of "
                "the logged observations"
            )
        totals = {name: model.total(played, name) for name in kinds}
        names = entry_names(data.log)
        replayed = [names[each] for each in model.simulator.encoder.exogenous if each < len(names)]
        note = (
            "No action changes these entries, so they were replayed from the log: "
            f"{', '.join(replayed):.400}."
        )
        if self.options.exogenous is None:
            note += " That was detected. If it is wrong, name the right ones as exogenous=."
        predicted = model.totals.logged(main).value - model.gap(main).value
        result = Result(
            quantities=quantities_from(totals),
            behavior=quantities_from({name: model.total(model.behavior, name) for name in kinds}),
            weights=model.support.weights(played.main, next(iter(kinds.values()))),
            shares=model.support.shares(played.main, kinds[main]),
            length=totals["length"].value if "length" in totals else np.inf,
            findings=[],
            is_calibrated=True,
            rests_on_weights=False,
            notes=(note,) if replayed else (),
            predicted_behavior=predicted if data.is_episodic or not data.episodes else None,
            distribution=model.distribution(played, totals[main]) if data.episodes else None,
            control=model.controls(target.actor) if data.episodes else None,
        )
        if self.trials:
            alone = functools.cache(lambda: self._from_log_alone(target))
            result = result.changed(without_trials=alone)
        if replayed and self.options.exogenous is None:
            result = result.warned(_no_effect(model, played, totals[main]))
        return result.warned(*_findings(model, played, totals[main], result.quantities))

    @functools.cached_property
    def _without_trials(self) -> "ModelMethod":
        return ModelMethod(self.data, self.behavior, self.options, self.warm_start)

    def _from_log_alone(self, target: TargetActions) -> dict[str, Measurement]:
        try:
            return self._without_trials.estimate(target).quantities
        except MethodFailed:
            return {}

    def _trained(self) -> "FittedModel":
        """A failure is kept too, so that each target does not wait for it again."""
        if self._fitted is None:
            try:
                from coptd_gym.evaluation.methods.model.fitted import FittedModel

                self._fitted = FittedModel(self)
            except MethodFailed as failure:
                self._fitted = failure
        if isinstance(self._fitted, MethodFailed):
            raise self._fitted
        return self._fitted


def _no_effect(model: "FittedModel", played: "Played", total: Measurement) -> Finding | None:
    """A short log can hide an action's rare effect, and replay then makes all policies equal."""
    if total.features["error_scale"] > _NO_EFFECT * abs(total.value):
        return None
    own, other = (each.main.pairs.mean(axis=0) for each in (played, model.behavior))
    message = (
        "The target acts unlike the behavior, but the model finds no effect on the return, since "
        "the reward depends only on entries that seem exogenous. Name the entries that truly are "
        "as exogenous=, or collect more steps."
    )
    is_alike = np.allclose(own, other, atol=1e-3)
    return None if is_alike else Finding("no_effect", message, QUANTITIES, is_of_rewards=True)


def _findings(
    model: "FittedModel", played: "Played", total: Measurement, quantities: dict[str, Measurement]
) -> list[Finding]:
    findings, kinds = [], model.totals.kinds
    main = "episode" if "episode" in kinds else "long_run"
    novelty = {
        name: model.support.novelty(played.main, kind)
        for name, kind in zip(quantities, kinds.values(), strict=True)
        if name in QUANTITIES
    }
    # A discounted sum runs past the time limit, where some novelty is usual and only widens it.
    far, furthest = model.support.novelty(played.main, kinds[main]), max(novelty.values())
    far = furthest if furthest > _UNKNOWN_NOVELTY else far
    beyond = np.mean(played.main.diverged_at < kinds[main].limit)
    if far > _NOVEL or beyond > _BEYOND:
        what = (
            f"{far:.0%} of its simulated steps lie far from every logged one"
            if far > _NOVEL
            else f"{beyond:.0%} of its simulated episodes leave the logged range altogether"
        )
        message = (
            f"The target goes where the data do not: {what}, where the model only "
            f"guesses. {_CLOSER}"
        )
        unknown = tuple(name for name, share in novelty.items() if share > _UNKNOWN_NOVELTY)
        findings.append(Finding("beyond_the_log", message, unknown))
    if total.features["unfamiliar_ends"] > _UNFAMILIAR * abs(total.value):
        message = (
            "The target ends its episodes in states unlike those in which logged episodes end. "
            "Ends pay or cost much in this task, and the model only guesses what these are "
            f"worth. {_CLOSER}"
        )
        findings.append(Finding("beyond_the_log", message))
    logged, gap = model.totals.logged(main).value, model.gap(main)
    slack = (5 if model.is_cloned else 1) * _MISMATCH * abs(logged)
    if abs(gap.value) > 1.5 * gap.sampling_half_width() + slack:
        message = (
            "The model does not reproduce the behavior's own return: it gives "
            f"{logged - gap.value:.4g}, and the log {logged:.4g}. Collect more steps, or add what "
            "the observation lacks."
        )
        findings.append(Finding("behavior_mismatch", message))
    if endless := [
        readable(name)
        for name, each in quantities.items()
        if each.bias == np.inf and name in QUANTITIES
    ]:
        findings.append(
            Finding(
                "no_time_limit",
                "The target's simulated episodes outlast what the model can follow, so the "
                f"{' and '.join(endless)} cannot be told. Give the log a time_limit near the "
                "length of its episodes.",
            )
        )
    return findings
