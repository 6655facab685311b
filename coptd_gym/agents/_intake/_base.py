"""What all built-in agents share: taking steps in, reading estimates out, and saving."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym import _checks, _columns, _observations
from coptd_gym._checks import Array
from coptd_gym._errors import DivergenceError, DivergenceWarning
from coptd_gym._observations import Observation, Observations
from coptd_gym._storage import PathLike
from coptd_gym.agents._intake import _checkpoint, _steps
from coptd_gym.agents._intake._inputs import Feed, Inputs
from coptd_gym.agents._intake._own_features import OwnFeatures
from coptd_gym.agents._intake._steps import Block, Packed
from coptd_gym.features import (
    Features,
    SparseRows,
    StateFeatures,
    is_builtin,
    require_features,
    safe_encode,
    times,
)
from coptd_gym.logs import Transition, Transitions

HELD_BYTES = 2**19  # of single steps, before they run as a block
_BLOCK_ENTRIES = 2**16  # so that a block's temporaries stay in the processor's cache

# The vectors of a user's features for a step that can be held, or the feeds to run it at once.
Admitted = list[Array] | dict[str, Feed]


class BuiltinAgent:
    """Base class of the built-in agents. Your own agent needs only `update(transition)`.

    Single steps are checked at once and held back to run in blocks. Every read runs what is held
    first, and no result depends on where blocks begin.
    """

    _needs_prob = False
    _needs_nonnegative = False  # ratio features

    def __init__(self, features: Features, gamma: float) -> None:
        self._settings: dict[str, Any] = {}  # the constructor's arguments, for checkpoints
        self._state: dict[str, Any] = {}  # every array that learning changes
        self._shape: tuple[int, ...] | None = None
        self._all_features: list[Features] = []
        self._holds_steps = True
        self._lowest_state, self._highest_state = -math.inf, math.inf
        self._held = bytearray()
        self._own_features = OwnFeatures()
        self._count = 0
        self._diverged_at: int | None = None
        self._slots: dict[int, int] = {}
        self._state["stream_ended"] = np.ones(1, bool)
        self._features = self._adopt("features", features)
        self._gamma = self._settings["gamma"] = _checks.number("gamma", gamma, 0, 1)

    @property
    def features(self) -> Features:
        """Those of the value."""
        return self._features

    @property
    def gamma(self) -> float:
        """The discount."""
        return self._gamma

    @property
    def steps(self) -> int:
        """How many steps the agent has been given."""
        self._run_held()
        return self._count

    @property
    def diverged(self) -> bool:
        """Whether the weights blew up, so that reading them raises `DivergenceError`."""
        self._run_held()
        return self._diverged_at is not None

    @property
    def theta(self) -> Array:
        """A copy of the value weights."""
        self._require_sound()
        return self._finite(self._theta())

    def value(self, obs: Observation | Observations) -> Any:
        """The target's estimated discounted value.

        >>> import coptd_gym as cg
        >>> cg.TD(cg.OneHot(3), theta0=[1, 2, 3]).value([0, 2])
        array([1., 3.])

        Args:
            obs: one observation, or a batch.

        Returns:
            A float, or an array with an entry for each observation.

        Raises:
            DivergenceError: if the weights blew up.
        """
        return self._read(self._features, obs, self._values)

    def update(self, transition: Transition) -> None:
        """Learn from one step.

        >>> import coptd_gym as cg
        >>> agent = cg.TD(cg.OneHot(2), alpha=0.5)
        >>> agent.update(cg.Transition(0, 1, 4.0, 1, terminated=True, truncated=False, rho=1.0))
        >>> agent.value(0)
        2.0

        Args:
            transition: the step, with its importance ratio.

        Raises:
            ValueError: for a bad step, which changes nothing.
        """
        if not isinstance(transition, Transition):
            raise ValueError(
                f"update takes one Transition, got {type(transition).__name__}. For a log, use "
                "update_many."
            )
        step = _steps.pack(transition)
        self._accept(step, self._admit(step, transition))

    def update_many(self, transitions: Transitions) -> None:
        """Learn from consecutive steps, with the result of one `update` for each.

        >>> import coptd_gym as cg
        >>> log = cg.collect("FrozenLake-v1", cg.Uniform(), 1000, seed=0)
        >>> agent = cg.TD(cg.OneHot(16))
        >>> agent.update_many(log.for_target([0.1, 0.4, 0.4, 0.1]))
        >>> agent.steps
        1000

        Args:
            transitions: a log with `rho`.

        Raises:
            ValueError: if it has none, or its rows are out of order. Nothing is learned then.
        """
        if not isinstance(transitions, Transitions):
            raise ValueError(
                f"update_many takes Transitions, got {type(transitions).__name__}. Stack single "
                "steps with Transitions.from_steps."
            )
        if transitions.rho is None:
            raise ValueError("The log has no rho. Fill it in with log.for_target(target).")
        given = transitions._columns()
        if not self._needs_prob:
            given.pop("behavior_prob", None)
        columns = _columns.cleaned(given)  # again, since they may have been changed
        if self._needs_prob:
            self._check_prob(
                (columns.get("behavior_prob", np.nan) * np.maximum(columns["rho"], 1)).max()
            )
        shape = columns["obs"].shape[1:]
        self._check_shape(shape)
        streams, slots = _columns.stream_slots(columns["stream"])
        if self._needs_order():
            _columns.check_order(columns, slots, len(streams), type(self).__name__)
        self._run_held()
        feeds = self._feeds(Inputs(columns, transitions.observation_space))
        self._check_room(streams)
        self._shape = shape
        self._run(columns, feeds, streams, slots)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically. `cg.load(path)` resumes exactly.

        >>> import coptd_gym as cg
        >>> cg.TD(cg.OneHot(3)).save("agent.npz")

        Args:
            path: the file.

        Raises:
            ValueError: for a subclass of your own, which `cg.load` could not rebuild.
        """
        self._run_held()
        _checkpoint.save(self, path)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickled arrays can be read-only views of a buffer, which kernels cannot write.
        self.__dict__.update(state, _state=copy.deepcopy(state["_state"]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({type(self._features).__name__}, gamma={self._gamma})"

    # What each agent supplies.

    def _feeds(self, inputs: Inputs) -> dict[str, Feed]:
        features = self._features
        return {"phi": inputs.encoded(features), "next_phi": inputs.encoded_next(features)}

    def _learn(self, block: Block, **inputs: Any) -> int:
        """Run a block. Returns the step within it at which the weights blew up, or -1."""
        raise NotImplementedError

    def _theta(self) -> Array:
        raise NotImplementedError

    def _values(self, rows: SparseRows) -> Array:
        return times(rows, self._theta())

    def _needs_order(self) -> bool:
        return True

    # Single steps. A wrapper admits a step to all its agents before any accepts it.

    def _admit(self, step: Packed, transition: Transition, ahead: int = 0) -> Admitted:
        """Refuse a step that this agent cannot take. `ahead` others wait to be accepted first."""
        if self._needs_prob:
            self._check_prob(step.largest_prob)
        if step.shape != self._shape:
            self._check_shape(step.shape)
        elif self._holds_steps and step.stream in self._slots and self._is_in_table(step):
            return self._own_features.of(transition)
        self._run_held()
        self._check_room([step.stream])
        columns = _steps.unpack(bytearray(step.data), step.shape)
        return self._feeds(Inputs(columns, None, transition, ahead))

    def _is_in_table(self, step: Packed) -> bool:
        if self._highest_state == math.inf:
            return True
        here = step.obs[0]
        there = step.next_obs[0]
        low = self._lowest_state
        high = self._highest_state
        return low <= here <= high and low <= there <= high and not (here % 1 or there % 1)

    def _accept(self, step: Packed, admitted: Admitted) -> None:
        if isinstance(admitted, list):
            self._held += step.data
            if len(self._held) + self._own_features.hold(admitted) >= HELD_BYTES:
                self._run_held()
        else:
            self._run_held()
            self._shape = step.shape
            columns = _steps.unpack(bytearray(step.data), step.shape)
            self._run(columns, admitted, [step.stream], np.zeros(1, np.int64))

    def _run_held(self) -> None:
        if self._held and self._shape is not None:
            columns = _steps.unpack(self._held, self._shape)
            self._held = bytearray()
            feeds = self._feeds(Inputs(columns, None, known=self._own_features.release()))
            self._run(columns, feeds, *_columns.stream_slots(columns["stream"]))

    def _run(
        self, columns: dict[str, Array], feeds: dict[str, Feed], streams: list[int], slots: Array
    ) -> None:
        own_slots = [self._slots.setdefault(stream, len(self._slots)) for stream in streams]
        if len(self._slots) > len(self._state["stream_ended"]):
            self._make_room(2 * len(self._slots))
        if own_slots != list(range(len(streams))):
            slots = np.array(own_slots)[slots]
        before, self._count = self._count, self._count + len(slots)
        size = max(1, _BLOCK_ENTRIES // max(each.max_active or 1 for each in self._all_features))
        for start in range(0, len(slots), size):
            if self._diverged_at is not None:
                return
            part = slice(start, start + size)
            sliced = {name: column[part] for name, column in columns.items()}
            block = _steps.make_block(sliced, slots[part], self._state["stream_ended"])
            failed = self._learn(block, **{name: feed(part) for name, feed in feeds.items()})
            if failed >= 0:
                self._diverged_at = before + start + failed + 1
                warnings.warn(self._divergence_message(), DivergenceWarning, stacklevel=3)

    # Streams. An array whose name starts with "stream_" has a row for each.

    def _check_room(self, streams: list[int]) -> None:
        count = len(self._slots) + sum(stream not in self._slots for stream in streams)
        if count > len(self._state["stream_ended"]):
            arrays = _checkpoint.named_arrays(self._state)
            each = sum(
                arrays[name][:1].nbytes for name in filter(_checkpoint.is_per_stream, arrays)
            )
            _checks.fits_in_memory(
                f"Traces for {count:,} streams", 2 * count * each, "Use fewer streams or features."
            )

    def _make_room(self, count: int) -> None:
        arrays = _checkpoint.named_arrays(self._state)
        known = len(arrays["stream_ended"])
        for name in filter(_checkpoint.is_per_stream, arrays):
            grown = np.zeros((count, *arrays[name].shape[1:]), arrays[name].dtype)
            grown[:known] = arrays[name]
            arrays[name] = grown
        arrays["stream_ended"][known:] = True
        self._state = _checkpoint.with_arrays(self._state, arrays)

    # Features and reads.

    def _adopt(self, name: str, features: Any) -> Features:
        """Take on features, and note what they ask of each observation."""
        checked = self._settings[name] = require_features(name, features)
        self._all_features.append(checked)
        if not is_builtin(features):
            self._holds_steps &= self._own_features.adopt(
                features, name == "features", name == "ratio_features" and self._needs_nonnegative
            )
        if isinstance(features, StateFeatures):
            self._lowest_state = max(self._lowest_state, features.start)
            self._highest_state = min(self._highest_state, features.start + features.n_states - 1)
        return checked

    def _check_prob(self, largest: float) -> None:
        if not 0 < largest <= 1 + 1e-5:
            raise ValueError(
                f"{type(self).__name__} needs each step's behavior_prob, and both policies' "
                f"probabilities in (0, 1], as with discrete actions; got {largest:g}. Use VTrace "
                "if you have only rho."
            )

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if self._shape is not None and math.prod(shape) != math.prod(self._shape):
            raise ValueError(
                f"The observation has shape {shape}, but earlier ones had {self._shape}. Use one "
                "agent for each environment."
            )

    def _read(self, features: Features, obs: Any, compute: Callable[[Any], Array]) -> Any:
        self._require_sound()
        shapes = (self._shape, *(each._shape for each in self._all_features))
        shape = next((each for each in shapes if each is not None), None)
        rows, single = _observations.one_or_many(obs, shape)
        _checks.finite("obs", rows)
        given = [obs] if single else obs
        # A user's features get tuples and dicts as they are.
        as_given = not is_builtin(features) and _columns.structure_of(given) is not None
        result = self._finite(compute(safe_encode(features, given if as_given else rows)))
        return float(result[0]) if single else result

    def _require_sound(self) -> None:
        if self.diverged:
            raise DivergenceError(self._divergence_message())

    def _finite(self, values: Array) -> Array:
        if not np.isfinite(values).all():
            raise DivergenceError(self._divergence_message())
        return values

    def _divergence_message(self) -> str:
        return (
            f"{type(self).__name__} diverged at step {self._diverged_at or self._count:,}: its "
            "weights blew up. Lower its step size, or use GTD2, TDRC or LSCOP."
        )
