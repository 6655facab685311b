"""Counting, where states and actions repeat."""

import numpy as np

from coptd_gym.evaluation.data import (
    CLOSER,
    QUANTITIES,
    Finding,
    TargetActions,
    beyond_the_log,
    readable,
)
from coptd_gym.evaluation.methods._interface import Method, MethodResult, Role
from coptd_gym.evaluation.methods._least_squares import fit, quantities_of, result_of
from coptd_gym.evaluation.methods._tabular._table import TableModel


class TabularMethod(Method):
    def obstacle(self, target: TargetActions) -> str | None:
        if self.data.states is None or target.taken is None:
            return "it needs discrete actions, and states that repeat often enough to be counted"
        return None

    def role(self, target: TargetActions) -> Role:
        return "alone"

    def estimate(self, target: TargetActions) -> MethodResult:
        data, gamma = self.data, self.settings.gamma
        table = TableModel(data, target.taken)
        found = fit(table, data, gamma)
        quantities, findings = quantities_of([found], data, gamma), []
        if table.missed > 0.05:
            findings.append(beyond_the_log(() if table.missed < 0.5 else QUANTITIES))
        if unbounded := [
            readable(name) for name, each in quantities.items() if each.bias == np.inf
        ]:
            findings.append(
                Finding(f"The data are too few to bound the {' or '.join(unbounded)}. {CLOSER}")
            )
        return result_of(found, quantities, quantities, findings)
