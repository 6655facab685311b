"""A learned model of the environment, in which the target is played from the logged starts."""

import functools
from collections.abc import Callable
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
from coptd_gym.evaluation.methods.model.allowances import (
    Evidence,
    behavior_total,
    noise_weights,
    target_total,
)
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.estimates import readable

if TYPE_CHECKING:
    from coptd_gym.evaluation.methods.model.evidence import FittedModel

_LEAST_STEPS = 500
_MAX_ENTRIES = 512
_MAX_ACTIONS = 1024
_NOVEL, _UNKNOWN_NOVELTY = 0.15, 0.6
_STRANGE = 0.2  # the share of the return that is paid at ends unlike the logged ones
_BEYOND, _OUT_OF_RANGE = 0.05, 0.25  # shares of episodes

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
        """Some steps of the log, and the errors in their predicted change of state and reward."""
        try:
            return self._trained().simulator.prediction_errors()
        except MethodFailed:
            return None

    def estimate(self, target: TargetActions) -> Result:
        assert target.actor is not None
        evidence = self._trained()(target.actor)
        if evidence.share_out_of_range > _OUT_OF_RANGE:
            raise MethodFailed(
                f"it diverged: {evidence.share_out_of_range:.0%} of the target's simulated "
                "episodes left the range of the logged observations"
            )
        totals = {name: target_total(evidence, name) for name in evidence.checks}
        quantities, first = quantities_from(totals), next(iter(evidence.checks.values()))
        weights = noise_weights(evidence)
        simulated = {
            name: each.value - weights @ [gaps[name].value for gaps in evidence.gaps]
            for name, each in evidence.logged.items()
        }
        return Result(
            quantities=quantities,
            behavior=quantities_from({name: behavior_total(evidence, name) for name in totals}),
            weights=first.weights,
            shares=evidence.shares,
            is_calibrated=True,
            length=totals["length"].value if "length" in totals else np.inf,
            findings=[],
            predicted_behavior=simulated.get("episode") if self.data.is_episodic else None,
            returns=_returns(evidence, weights),
        ).warned(*_findings(evidence, quantities))

    def _trained(self) -> "FittedModel":
        """A failure is kept too, so that each target does not wait for it again."""
        if self._fitted is None:
            try:
                from coptd_gym.evaluation.methods.model.evidence import (
                    FittedModel,  # This imports JAX.
                )

                self._fitted = FittedModel(
                    self.data, self.behavior.actor, self.options, self.warm_start
                )
            except MethodFailed as failure:
                self._fitted = failure
        if isinstance(self._fitted, MethodFailed):
            raise self._fitted
        return self._fitted


def _returns(evidence: Evidence, weights: Array) -> Callable[[], Array] | None:
    if not evidence.returns:
        return None
    return functools.partial(np.array, evidence.returns[int(np.argmax(weights))])


def _findings(evidence: Evidence, quantities: dict[str, Measurement]) -> list[Finding]:
    findings = []
    novelty = {
        name: evidence.checks[total].novelty
        for name, total in zip(quantities, evidence.checks, strict=True)
    }
    far, beyond = (
        max(novelty.values()),
        min(evidence.share_out_of_range + evidence.share_clipped, 1.0),
    )
    if far > _NOVEL or beyond > _BEYOND:
        what = (
            f"{far:.0%} of its simulated steps lie far from every logged one"
            if far > _NOVEL
            else f"{beyond:.0%} of its simulated episodes go further than any logged one"
        )
        findings.append(
            Finding(
                "beyond_the_log",
                f"The target goes where the data do not: {what}, where the model only guesses. "
                f"{_CLOSER}",
                tuple(name for name, share in novelty.items() if share > _UNKNOWN_NOVELTY),
            )
        )
    main = next(name for name in ("episode", "long_run") if name in evidence.logged)
    if evidence.strange_ends[main] > _STRANGE * abs(evidence.totals[0][main].value):
        findings.append(
            Finding(
                "beyond_the_log",
                "The target ends its episodes in states unlike those in which logged episodes end. "
                "Ends pay or cost much in this task, and the model only guesses what these are "
                f"worth. {_CLOSER}",
            )
        )
    logged = evidence.logged[main].value
    gap = min((each[main] for each in evidence.gaps), key=lambda gap: abs(gap.value))
    if abs(gap.value) > 1.5 * gap.sampling_half_width() + (
        0.1 if evidence.is_cloned else 0.02
    ) * abs(logged):
        findings.append(
            Finding(
                "behavior_mismatch",
                "The model does not reproduce the behavior's own return: it gives "
                f"{logged - gap.value:.4g}, "
                f"and the log {logged:.4g}. Collect more steps, or add what the observation lacks.",
            )
        )
    if endless := [readable(name) for name, each in quantities.items() if each.bias == np.inf]:
        findings.append(
            Finding(
                "no_time_limit",
                "The target's simulated episodes outlast what the model can follow, so the "
                f"{' and '.join(endless)} cannot be told. Give the log a time_limit near the "
                "length of its episodes.",
            )
        )
    return findings
