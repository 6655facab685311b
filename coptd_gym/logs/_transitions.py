"""The record that flows through everything: one step, or arrays of consecutive steps."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self, overload

import numpy as np

from coptd_gym import _checks, _columns, _observations, _storage
from coptd_gym._checks import Array
from coptd_gym._observations import Space
from coptd_gym.policies import logged_ratios

_FORMAT_VERSION = 1
_SPACES = ("observation_space", "action_space")


class Transition(NamedTuple):
    """One step. `rho` is π(action | obs) / μ(action | obs).

    A step starts an episode if `first` is set or its stream's previous step ended one.
    """

    obs: Any
    action: Any
    reward: float
    next_obs: Any
    terminated: bool
    truncated: bool
    rho: float
    first: bool = False
    stream: int = 0


_COLUMNS = (*Transition._fields, "behavior_prob")


def logged_columns(rows: list[tuple[Any, ...]]) -> dict[str, Any]:
    """Columns from rows in the order of `Transition`, with `behavior_prob` in place of `rho`."""
    names = ("behavior_prob" if name == "rho" else name for name in Transition._fields)
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


@dataclasses.dataclass(init=False, eq=False, repr=False)
class Transitions:
    """Consecutive steps, as arrays, lists or pandas columns.

    >>> log = Transitions(obs=[0, 1], action=[1, 0], reward=[0.0, 1.0], next_obs=[1, 0],
    ...                   terminated=[0, 1], truncated=[0, 0], behavior_prob=[0.5, 0.5])
    >>> log.for_target([0.2, 0.8]).rho
    array([1.6, 0.4])

    Tuple and dict observations are stored flat; indexing and iterating rebuild them. The spaces
    and `time_limit` (the environment's, in steps) are optional, and `collect` fills them in.
    """

    obs: Array
    action: Array
    reward: Array
    next_obs: Array
    terminated: Array
    truncated: Array
    rho: Array | None
    first: Array
    stream: Array
    behavior_prob: Array | None
    observation_space: Space | None
    action_space: Space | None
    time_limit: int | None

    def __init__(
        self,
        obs: Any,
        action: Any,
        reward: Any,
        next_obs: Any,
        terminated: Any,
        truncated: Any,
        rho: Any = None,
        first: Any = None,
        stream: Any = None,
        behavior_prob: Any = None,
        *,
        observation_space: Space | None = None,
        action_space: Space | None = None,
        time_limit: int | None = None,
    ) -> None:
        steps = len(_columns.numbers("reward", reward))
        first = np.zeros(steps, bool) if first is None else first
        stream = np.full(steps, stream or 0) if stream is None or np.isscalar(stream) else stream
        given = (obs, action, reward, next_obs, terminated, truncated, rho, first, stream)
        columns = dict(zip(_COLUMNS, (*given, behavior_prob), strict=True))
        self.rho = self.behavior_prob = None
        for name in ("rho", "behavior_prob"):
            if columns[name] is None:
                del columns[name]
        vars(self).update(_columns.cleaned(columns))
        self.observation_space = (
            _columns.structure_of(obs) if observation_space is None else observation_space
        )
        self.action_space = action_space
        self.time_limit = None if time_limit is None else _checks.integer("time_limit", time_limit)

    @classmethod
    def from_steps(cls, steps: Iterable[Transition]) -> Self:
        """Stack single steps, such as a wrapper delivered."""
        columns = [list(column) for column in zip(*steps, strict=True)]
        return cls(*(columns or [[]] * len(Transition._fields)))

    def for_target(self, target: Any, behavior: Any = None) -> Self:
        """A log whose `rho` is for `target`.

        The behavior's probabilities come from `behavior` if given, else from `behavior_prob`.
        """
        return dataclasses.replace(self, rho=logged_ratios(self, target, behavior))

    def save(self, path: _storage.PathLike) -> None:
        """Write a versioned .npz file, atomically."""
        content = {name: _observations.space_to_json(getattr(self, name)) for name in _SPACES}
        content["time_limit"] = self.time_limit
        _storage.write_archive(path, "transitions", _FORMAT_VERSION, content, self._columns())

    @classmethod
    def load(cls, path: _storage.PathLike) -> Self:
        content, columns = _storage.read_archive(path, "transitions", _FORMAT_VERSION)
        described = {name: _observations.space_from_json(content[name]) for name in _SPACES}
        fields: dict[str, Any] = {**columns, **described, "time_limit": content["time_limit"]}
        return cls(**fields)

    def __len__(self) -> int:
        return len(self.reward)

    @overload
    def __getitem__(self, index: int) -> Transition: ...
    @overload
    def __getitem__(self, index: slice | Array) -> Self: ...
    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, int | np.integer):
            columns: Any = {name: column[index] for name, column in self._columns().items()}
            return dataclasses.replace(self, **columns)
        return Transition(
            _observations.restore(self.observation_space, self.obs[index]),
            _observations.restore(None, self.action[index]),
            float(self.reward[index]),
            _observations.restore(self.observation_space, self.next_obs[index]),
            bool(self.terminated[index]),
            bool(self.truncated[index]),
            np.nan if self.rho is None else float(self.rho[index]),
            bool(self.first[index]),
            int(self.stream[index]),
        )

    def __iter__(self) -> Iterator[Transition]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Transitions({len(self)} steps: {', '.join(self._columns())})"

    def _columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}
