"""One step."""

from typing import Any, NamedTuple, Self


class _Fields(NamedTuple):
    obs: Any
    action: Any
    reward: float
    next_obs: Any
    terminated: bool
    truncated: bool
    rho: float
    first: bool = False
    stream: int = 0


class Transition(_Fields):
    """One step, as estimators receive it.

    >>> step = Transition(0, 1, 0.5, 2, terminated=False, truncated=False, rho=1.6)
    >>> step.reward, step.behavior_prob
    (0.5, None)

    It unpacks into the first nine of these; `behavior_prob` rides along beside them.

    Args:
        obs: the observation at which the action was taken.
        action: the action.
        reward: what it earned.
        next_obs: the observation that followed.
        terminated: whether the episode ended by itself.
        truncated: whether it was cut off.
        rho: the importance ratio π(action | obs) / μ(action | obs).
        first: whether the step follows a reset or a gap. One that follows an end need not say so.
        stream: which of several interleaved runs it belongs to.
        behavior_prob: μ(action | obs), which `TreeBackup` and `ABTD` need.
    """

    behavior_prob: float | None = None

    def __new__(
        cls,
        obs: Any,
        action: Any,
        reward: float,
        next_obs: Any,
        terminated: bool,
        truncated: bool,
        rho: float,
        first: bool = False,
        stream: int = 0,
        behavior_prob: float | None = None,
    ) -> Self:
        fields = obs, action, reward, next_obs, terminated, truncated, rho, first, stream
        step = tuple.__new__(cls, fields)
        step.behavior_prob = behavior_prob
        return step

    def _replace(self, /, **changes: Any) -> Self:
        prob = changes.pop("behavior_prob", self.behavior_prob)
        step = super()._replace(**changes)
        step.behavior_prob = prob
        return step

    __replace__ = _replace
