"""The part of a linear agent that checks its steps, and holds single ones back to run as blocks."""

import math
import struct
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.columns import check_order, cleaned, stream_slots, structure_of
from coptd_gym._core.frames import Part
from coptd_gym._core.observations import Space
from coptd_gym.agents.checkpoints import CheckpointState
from coptd_gym.agents.steps import Feed, Inputs, Known, Packed, packer, require_nonnegative, unpack
from coptd_gym.features.base import Features, is_builtin, is_dense
from coptd_gym.features.rows import from_dense
from coptd_gym.features.states import StateFeatures
from coptd_gym.logs.kept import AnyRow
from coptd_gym.logs.runs import columns_of
from coptd_gym.logs.transitions import Transition, Transitions

_HELD_BYTES = 2**19  # Single steps run as a block once they take this much memory.
_MOST_FEATURES = 4096
_CHEAPER = 16  # Feature vectors count for less than packed steps, or blocks would be tiny.
_WHOLE = (int, np.int64)

# The vectors of a user's features for a step that can be held, or the feeds to run it at once.
Admitted = list[Array] | dict[str, Feed]


class Intake:
    """Checks steps as they arrive, and passes them on. No result depends on where blocks begin.

    Args:
        state: The agent's checkpoint state, which knows its streams and its observations' shape.
        prepare: The agent's method that encodes steps for its rule.
        run: The agent's method that learns from encoded steps.
        needs_prob: Whether the rule reads the behavior's probabilities.
    """

    def __init__(
        self,
        state: CheckpointState,
        prepare: Callable[[Inputs], dict[str, Feed]],
        run: Callable[..., None],
        needs_prob: bool,
    ) -> None:
        self.state, self._prepare, self._run, self.needs_prob = state, prepare, run, needs_prob
        self.held = bytearray()
        self.can_hold = True
        self._structure: Space | None = None
        self.features: list[Features] = []
        self.own_features = OwnFeatures()
        self.lowest_state, self.highest_state = -math.inf, math.inf

    def add_features(self, features: Features, of_values: bool, nonnegative: bool) -> None:
        """Note what these features ask of each observation."""
        self.features.append(features)
        if not is_builtin(features):
            self.can_hold &= self.own_features.adopt(features, of_values, nonnegative)
        if isinstance(features, StateFeatures):
            self.lowest_state = max(self.lowest_state, features.start)
            self.highest_state = min(self.highest_state, features.start + features.n_states - 1)

    def take_log(self, log: Transitions, needs_order: bool) -> None:
        """Check a whole log, and then run it."""
        columns = checked_columns(log, self.needs_prob)
        if self.needs_prob:
            probs = columns.get("behavior_prob", np.nan) * np.maximum(columns["rho"], 1)
            self._check_prob(probs.max())
        shape = columns["obs"].shape[1:]
        check_same_shape(shape, self.state.shape)
        streams, slots = stream_slots(columns["stream"])
        if needs_order:
            check_order(columns, slots, len(streams), self.state.agent)
        self.flush()
        feeds = self._prepare(Inputs(columns, log.observation_space))
        self.state.check_room(streams)
        self._adopt_shape(shape, log.observation_space)
        self._run(columns, feeds, streams, slots)

    def admit(self, step: Packed, transition: Transition, ahead: int = 0) -> Admitted:
        """Refuse a step that the agent cannot take. `ahead` others wait to be accepted first.

        A wrapper admits a step to all its agents before any accepts it.
        """
        if self.needs_prob:
            self._check_prob(step.largest_prob)
        if step.shape != self.state.shape:
            check_same_shape(step.shape, self.state.shape)
        elif self.can_hold and step.stream in self.state.slots and self._is_in_table(step):
            return self.own_features.of(transition)
        self.flush()
        self.state.check_room([step.stream])
        if self.state.shape is None:
            self._structure = structure_of([transition.obs])
        columns = unpack(bytearray(step.data), step.shape)
        return self._prepare(Inputs(columns, None, transition, ahead))

    def accept(self, step: Packed, admitted: Admitted) -> None:
        if isinstance(admitted, list):
            self.held += step.data
            if len(self.held) + self.own_features.hold(admitted) >= _HELD_BYTES:
                self.flush()
        else:
            self.flush()
            self._adopt_shape(step.shape, self._structure)
            columns = unpack(bytearray(step.data), step.shape)
            self._run(columns, admitted, [step.stream], np.zeros(1, np.int64))

    def flush(self) -> None:
        """Run the steps that are held."""
        if self.held and self.state.shape is not None:
            columns = unpack(self.held.copy(), self.state.shape)
            feeds = self._prepare(Inputs(columns, None, known=self.own_features.known()))
            self._run(columns, feeds, *stream_slots(columns["stream"]), self._release)

    def _release(self) -> None:
        """The held steps are let go only as the agent begins to learn from them."""
        self.held = bytearray()
        self.own_features.release()

    def _adopt_shape(self, shape: tuple[int, ...], space: Space | None) -> None:
        if self.state.shape is None:
            self.state.recent.space = space
            reads_pixels = any(is_builtin(each) and each.obs_shape for each in self.features)
            if reads_pixels and Part(shape, "").is_image:
                warnings.warn(
                    f"{self.state.agent} is linear in its features, and these come from raw "
                    f"pixels, so its values will be far off. Use DeepCOPTD or the wrapper's "
                    f"estimate().",
                    stacklevel=5,
                )
        self.state.shape = shape

    def _is_in_table(self, step: Packed) -> bool:
        if self.highest_state == math.inf:
            return True
        here = step.obs[0]
        there = step.next_obs[0]
        low = self.lowest_state
        high = self.highest_state
        return low <= here <= high and low <= there <= high and not (here % 1 or there % 1)

    def _check_prob(self, largest: float) -> None:
        if not 0 < largest <= 1 + 1e-5:
            raise ValueError(
                f"{self.state.agent} needs each step's behavior_prob, and both policies' "
                f"probabilities in (0, 1], as with discrete actions; got {largest:g}. Use VTrace "
                "if you have only rho."
            )


def require_transition(transition: Any) -> None:
    if not isinstance(transition, Transition):
        raise ValueError(
            f"update takes one Transition, got {type(transition).__name__}. For a log, use "
            "update_many."
        )


def checked_columns(log: Any, keeps_prob: bool) -> dict[str, Array]:
    """The columns of a log that an agent is given. They are checked again in case of edits."""
    if not isinstance(log, Transitions):
        raise ValueError(
            f"update_many takes Transitions, got {type(log).__name__}. Stack single "
            "steps with Transitions.from_steps."
        )
    if log.rho is None:
        raise ValueError("The log has no rho. Fill it in with log.for_target(target).")
    given = columns_of(log)
    if not keeps_prob:
        given.pop("behavior_prob", None)
    return cleaned(given)


def check_same_shape(shape: tuple[int, ...], earlier: tuple[int, ...] | None) -> None:
    if earlier is not None and math.prod(shape) != math.prod(earlier):
        raise ValueError(
            f"The observation has shape {shape}, but earlier ones had {earlier}. Use one "
            "agent for each environment."
        )


class OwnFeatures:
    """A user's features. They run as each step arrives, so that their errors surface there."""

    def __init__(self) -> None:
        self._wanted: list[tuple[Features, bool]] = []  # and whether of the next observation
        self._nonnegative: Features | None = None
        self._held: list[list[Array]] = []
        self._bytes = 0

    def __bool__(self) -> bool:
        return bool(self._wanted)

    def adopt(self, features: Features, is_of_values: bool, must_be_nonnegative: bool) -> bool:
        """False for features whose vectors are too large to hold."""
        for is_next in (False, True)[: 1 + is_of_values]:
            if not any(each is features and flag == is_next for each, flag in self._wanted):
                self._wanted.append((features, is_next))
        if must_be_nonnegative:
            self._nonnegative = features
        return is_dense(features) and features.n_features <= _MOST_FEATURES

    def of(self, step: Transition) -> list[Array]:
        vectors = []
        for features, is_next in self._wanted:
            vector = features.checked_vector(
                _as_given(step.next_obs if is_next and not step.terminated else step.obs)
            )
            if features is self._nonnegative and not is_next:
                require_nonnegative(vector.min() >= 0)
            vectors.append(vector)
        return vectors

    def hold(self, vectors: list[Array]) -> int:
        """Returns how much is held, on the scale of the steps' bytes."""
        if vectors:
            self._held.append(vectors)
            self._bytes += sum(each.nbytes for each in vectors) // _CHEAPER
        return self._bytes

    def release(self) -> None:
        self._held, self._bytes = [], 0

    def known(self) -> Known:
        columns = zip(self._wanted, zip(*self._held, strict=True), strict=False)
        return {
            (id(features), is_next): from_dense(np.array(vectors))
            for (features, is_next), vectors in columns
        }


def _as_given(obs: Any) -> Any:
    if isinstance(obs, np.generic):
        return obs.item()
    return np.array(obs) if isinstance(obs, list) else obs


class Lane:
    """A short cut from a wrapper to linear agents, which checks a step once for all of them."""

    def __init__(self, intakes: list[Intake]) -> None:
        self._intakes = intakes
        shape = intakes[0].state.shape or ()
        self._is_state, self._pack = shape == (), packer(math.prod(shape))
        self._needs_prob = any(each.needs_prob for each in intakes)
        self._low = max(each.lowest_state for each in intakes)
        self._high = min(each.highest_state for each in intakes)

    @classmethod
    def opened(cls, intakes: list[Intake], stream: int) -> "Lane | None":
        """A lane for agents that have just taken a step of this stream, if all of them
        can use one.
        """
        for each in intakes:
            shape = each.state.shape or ()
            if not each.can_hold or each.own_features or stream not in each.state.slots:
                return None
            if shape and (len(shape) > 1 or each.highest_state < math.inf):
                return None
        return cls(intakes) if intakes else None

    def carry(self, row: AnyRow) -> bool:
        """Deliver a step. It returns False, and changes nothing, if the step needs every check."""
        obs, _, reward, next_obs, terminated, truncated, rho, first, stream, prob = row[:10]
        if self._needs_prob and not prob * max(rho, 1.0) <= 1:
            return False
        try:
            if not self._is_state:
                numbers = obs.tolist() + next_obs.tolist()
            elif type(obs) in _WHOLE and type(next_obs) in _WHOLE:
                numbers = [obs, next_obs]
                if not (self._low <= obs <= self._high and self._low <= next_obs <= self._high):
                    return False
            else:
                return False
            data = self._pack(reward, rho, terminated, truncated, first, stream, prob, *numbers)
            if not math.isfinite(sum(numbers, rho + reward)):
                return False
        except (AttributeError, TypeError, struct.error):
            return False
        for intake in self._intakes:
            intake.held += data
            if len(intake.held) >= _HELD_BYTES:
                intake.flush()
        return True
