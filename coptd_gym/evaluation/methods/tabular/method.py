"""Counting, where states and actions repeat."""

import dataclasses
import functools

import numpy as np

from coptd_gym.agents._least_squares.fitting import fit, quantities_of, result_of
from coptd_gym.evaluation.methods.interface import Method, Role
from coptd_gym.evaluation.methods.tabular.cells import Pairs, behavior_cells, target_cells
from coptd_gym.evaluation.methods.tabular.table import LUCK, TableEpisodes, TableModel
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.findings import CLOSER, Finding, beyond_the_log, readable
from coptd_gym.reports.intervals import QUANTITIES, Measurement
from coptd_gym.reports.results import MethodResult

_SPARSE = 0.05  # the share of steps whose state and action were seen only once


# Luck is measured one step at a time, and a fit compounds it over the episode. On the policies that
# scripts/finite_tasks.py fits to their own logs, the whole error is up to this many times as large.
_COMPOUNDED_LUCK = 4.0


def _allowing_for_a_fit(total: Measurement, behavior: Measurement) -> Measurement:
    """Where luck far exceeds the noise, the target was fitted here, and all its gain is
    in doubt.
    """
    luck, noise = -total.shifts.get(LUCK, 0.0), total.noise()
    if not luck > noise > 0:
        return total
    compounded = luck * float(np.interp(luck / noise, (1, 2), (1, _COMPOUNDED_LUCK)))
    shift = max(luck, min(compounded, total.value - behavior.value + behavior.noise()))
    return total._replace(shifts={**total.shifts, LUCK: -shift})


class TabularMethod(Method):
    def obstacle(self, target: TargetActions) -> str | None:
        if self.data.states is None or target.taken is None:
            return "it needs discrete actions, and states that repeat often enough to be counted"
        return None

    def role(self, target: TargetActions) -> Role:
        can_weight = self.data.is_single_decisions and not target.behavior.is_estimated
        return "unsuited" if can_weight and self._is_sparse else "alone"

    def estimate(self, target: TargetActions) -> MethodResult:
        data, pairs, gamma = self.data, self._pairs, self.settings.gamma
        table = TableModel(data, pairs, target_cells(data, pairs, target))
        found = fit(table, data, gamma)
        quantities = {
            name: _allowing_for_a_fit(each, self._on_policy[name])
            for name, each in quantities_of([found], data, gamma).items()
        }
        result = result_of(found, quantities, self._on_policy, self._findings(table, quantities))
        returns = TableEpisodes(data, pairs, table, self.settings.seed) if data.episodes else None
        return dataclasses.replace(result, returns=returns)

    @functools.cached_property
    def _pairs(self) -> Pairs:
        return Pairs(self.data)

    @property
    def _is_sparse(self) -> bool:
        return bool(np.sum(self._pairs.counts == 1) > _SPARSE * self.data.steps)

    @functools.cached_property
    def _on_policy(self) -> dict[str, Measurement]:
        data, gamma = self.data, self.settings.gamma
        table = TableModel(data, self._pairs, behavior_cells(self._pairs))
        return quantities_of([fit(table, data, gamma)], data, gamma)

    def _findings(self, table: TableModel, quantities: dict[str, Measurement]) -> list[Finding]:
        findings, main = [], next(iter(quantities.values()))
        if table.lost > 0.05 or (
            table.missed > 0.05 and (main.bias > main.noise() or not self._is_sparse)
        ):
            # In a sparse table, gaps are what chance leaves. In a full one, they are avoided.
            findings.append(
                beyond_the_log(QUANTITIES if table.lost >= 0.5 and not self._is_sparse else ())
            )
        if table.lost_past_limit > 0.05:
            findings.append(
                Finding(
                    "past_time_limit",
                    "No logged step goes on from where the time limit cuts episodes, as when the "
                    "observation holds the time. The discounted return runs past that limit, so "
                    "rely on the episode return, or mark those ends as terminations.",
                    ("discounted_return",) if table.lost_past_limit >= 0.25 else (),
                )
            )
        if -main.shifts.get(LUCK, 0.0) > main.noise():
            findings.append(
                Finding(
                    "fitted_on_the_log",
                    "The target favours actions whose few logged outcomes were lucky, as one "
                    "fitted on this very log would. The interval reaches down to allow for that. "
                    "If it was fitted here, use log.split: fit on one part, and judge on the rest.",
                )
            )
        if unbounded := [
            readable(name) for name, each in quantities.items() if each.bias == np.inf
        ]:
            findings.append(
                Finding(
                    "few_steps",
                    f"The data are too few to bound the {' or '.join(unbounded)}. " + CLOSER,
                )
            )
        return findings
