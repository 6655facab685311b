"""The network of `DeepCOPTD` on a log: a value function, corrected by COP-TD's ratio."""

from coptd_gym.agents._deep.study import lessons_of, neural_obstacle, neural_results
from coptd_gym.evaluation.methods.interface import Method, Role
from coptd_gym.logs.targets import TargetActions
from coptd_gym.reports.results import MethodFailed, MethodResult, is_precise

_TARGETS_AT_ONCE = 4
_SHORT_FIT = 0.15


class NeuralMethod(Method):
    is_slow = True

    def obstacle(self, target: TargetActions) -> str | None:
        return neural_obstacle(self.data, target.rho)

    def role(self, target: TargetActions) -> Role:
        # Ratios of densities are too noisy to check a model by.
        return "unsuited" if self.settings.leading and self.data.actions is None else "last"

    def expect(self, targets: list[TargetActions]) -> None:
        self._targets = targets
        self._results: dict[TargetActions, MethodResult | MethodFailed] = {}

    def estimate(self, target: TargetActions) -> MethodResult:
        if target not in self._results:
            self._fit(self._targets.index(target) // _TARGETS_AT_ONCE)
        if isinstance(result := self._results[target], MethodFailed):
            raise result
        return result

    def _fit(self, group: int) -> None:
        data, settings = self.data, self.settings
        targets = self._targets[group * _TARGETS_AT_ONCE :][:_TARGETS_AT_ONCE]
        carried, key = {} if settings.carried is None else settings.carried, ("neural", group)
        try:
            results, carried[key] = neural_results(
                data,
                lessons_of(data, targets),
                settings.gamma,
                settings.encoder,
                settings.seed,
                self._effort(),
                carried.get(key),
            )
            self._results.update(zip(targets, results, strict=True))
        except MethodFailed as failure:
            carried.pop(key, None)
            self._results.update(dict.fromkeys(targets, failure))

    def _effort(self) -> float:
        """Beside a precise leading method, this one has no say, and is fitted only for
        comparison.
        """
        leading = [each for result in self.settings.leading for each in result.quantities.values()]
        return self.settings.effort * (_SHORT_FIT if leading and is_precise(leading) else 1.0)
