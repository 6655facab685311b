"""What all linear agents share: the interface around a learning rule, and step sizes."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coptd_gym._core import checks
from coptd_gym._core.checks import Array
from coptd_gym._core.columns import structure_of
from coptd_gym._core.compiled import helper, kernel
from coptd_gym._core.errors import DivergenceError, DivergenceWarning
from coptd_gym._core.interrupts import deferring_interrupt
from coptd_gym._core.observations import Observation, Observations, one_or_many
from coptd_gym._core.storage import PathLike
from coptd_gym.agents._sparse.ratio_weights import new_past
from coptd_gym.agents._sparse.traces import (
    Trace,
    Weights,
    add_trace,
    advance,
    new_trace,
    new_weights,
    predict,
    trace_dot,
    weights_at,
)
from coptd_gym.agents.checkpoints import CheckpointState, save_agent
from coptd_gym.agents.intake import Intake, require_transition
from coptd_gym.agents.step_sizes import (
    Decay,
    StepSize,
    checked_step_size,
    fill_default_alpha,
    new_default_alpha,
    new_ratio_alpha,
    step_size_feed,
)
from coptd_gym.agents.steps import Block, Feed, Inputs, make_block, pack
from coptd_gym.features.base import Features, is_builtin, require_features, safe_encode
from coptd_gym.features.rows import SparseRows, spelled_out, squared_norm, times
from coptd_gym.logs.transitions import Transition, Transitions

_BLOCK_ENTRIES = 2**16  # Blocks are small, so that their temporaries stay in the processor's cache.
_LONGEST_HORIZON = 500
_BLOWN_UP = 1e7  # An error this many times the largest reward or initial value is divergence.


class LinearAgent:
    """Base class of the linear agents. Your own agent needs only `update(transition)`.

    An agent holds two parts. Its `step_intake` checks and buffers steps, and its
    `checkpoint_state` is everything that `save` writes. A subclass supplies the rule.
    """

    _needs_prob = False
    _needs_nonnegative = False  # Whether the ratio's features must not be negative.

    def __init__(self, features: Features, gamma: float) -> None:
        self.checkpoint_state = saved = CheckpointState(type(self).__name__)
        self.step_intake = Intake(saved, self._feeds, self._run, self._needs_prob)
        self._settings, self._state = saved.settings, saved.arrays
        self._features = self._adopt("features", features)
        self._gamma = self._settings["gamma"] = checks.number("gamma", gamma, 0, 1)

    @property
    def features(self) -> Features:
        """The features in which the value function is linear."""
        return self._features

    @property
    def gamma(self) -> float:
        """The discount."""
        return self._gamma

    @property
    def steps(self) -> int:
        """How many steps the agent has been given."""
        self.step_intake.flush()
        return self.checkpoint_state.steps

    @property
    def diverged(self) -> bool:
        """Whether the weights blew up, so that reading them raises `DivergenceError`."""
        self.step_intake.flush()
        return self.checkpoint_state.diverged_at is not None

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
            obs: One observation, or a batch.

        Returns:
            A float, or an array with an entry for each observation.

        Raises:
            DivergenceError: If the weights blew up.
        """
        return self._read(self._features, obs, self._values)

    def start_value(self) -> float:
        """The mean of `value` over the start states seen, which estimates the discounted return.

        >>> import coptd_gym as cg
        >>> agent = cg.TD(cg.OneHot(2), alpha=0.5)
        >>> agent.update(cg.Transition(0, 1, 4.0, 1, terminated=True, truncated=False, rho=1.0))
        >>> agent.start_value()
        2.0

        Raises:
            ValueError: If the agent has seen no start state.
            DivergenceError: If the weights blew up.
        """
        theta, recent = self.theta, self.checkpoint_state.recent
        if not recent.starts:
            raise ValueError(
                "The agent has seen no start state yet. Give it an episode's first step."
            )
        return float(theta @ recent.start_features / recent.starts)

    def update(self, transition: Transition) -> None:
        """Learn from one step.

        >>> import coptd_gym as cg
        >>> agent = cg.TD(cg.OneHot(2), alpha=0.5)
        >>> agent.update(cg.Transition(0, 1, 4.0, 1, terminated=True, truncated=False, rho=1.0))
        >>> agent.value(0)
        2.0

        Args:
            transition: The step, with its importance ratio.

        Raises:
            ValueError: For a bad step, which changes nothing.
        """
        require_transition(transition)
        step = pack(transition)
        self.step_intake.accept(step, self.step_intake.admit(step, transition))

    def update_many(self, transitions: Transitions) -> None:
        """Learn from consecutive steps, with the result of one `update` for each.

        >>> import coptd_gym as cg
        >>> log = cg.collect("FrozenLake-v1", cg.Uniform(), 1000, seed=0)
        >>> agent = cg.TD(cg.OneHot(16))
        >>> agent.update_many(log.for_target([0.1, 0.4, 0.4, 0.1]))
        >>> agent.steps
        1000

        Args:
            transitions: A log with `rho`.

        Raises:
            ValueError: If it has none, or its rows are out of order. Nothing is learned then.
        """
        self.step_intake.take_log(transitions, self._needs_order())

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically. `cg.load(path)` resumes exactly.

        >>> import coptd_gym as cg
        >>> cg.TD(cg.OneHot(3)).save("agent.npz")

        Args:
            path: The file.

        Raises:
            ValueError: For a subclass of your own, which `cg.load` could not rebuild.
        """
        self.step_intake.flush()
        save_agent(self, path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({type(self._features).__name__}, gamma={self._gamma})"

    # What each rule supplies.

    def _feeds(self, inputs: Inputs) -> dict[str, Feed]:
        """The rule's inputs by name: φ, φ′, and the ratio's features x where they differ from φ."""
        features, of_ratio = self._features, self._settings.get("ratio_features")
        feeds = {"phi": inputs.encoded(features), "next_phi": inputs.encoded_next(features)}
        needs_check = self._needs_nonnegative and not is_builtin(features)
        if of_ratio is not None and (of_ratio is not features or needs_check):
            feeds["x"] = inputs.encoded(of_ratio, self._needs_nonnegative)
        return feeds

    def _learn(self, block: Block, **inputs: Any) -> int:
        """Run a block. Returns the step within it at which the weights blew up, or -1."""
        raise NotImplementedError

    def _theta(self) -> Array:
        raise NotImplementedError

    def _values(self, rows: SparseRows) -> Array:
        return times(rows, self._theta())

    def _needs_order(self) -> bool:
        return True

    # What the rules build on.

    def _run(
        self,
        columns: dict[str, Array],
        feeds: dict[str, Feed],
        streams: list[int],
        slots: Array,
        begin: Callable[[], None] | None = None,
    ) -> None:
        """`begin` is called just before the first change. After it, Ctrl-C waits for the end."""
        saved = self.checkpoint_state
        if (own_slots := saved.slots_for(streams)) != list(range(len(streams))):
            slots = np.array(own_slots)[slots]
        size = max(
            1, _BLOCK_ENTRIES // max(each.max_active or 1 for each in self.step_intake.features)
        )
        parts = [slice(start, start + size) for start in range(0, len(slots), size)]
        inputs = {name: feed(parts[0]) for name, feed in feeds.items()}
        with deferring_interrupt():
            if begin:
                begin()
            if hasattr(self, "ratio"):
                saved.recent.keep(columns)
            before, saved.steps = saved.steps, saved.steps + len(slots)
            for part in parts:
                if saved.diverged_at is not None:
                    return
                inputs = (
                    {name: feed(part) for name, feed in feeds.items()} if part.start else inputs
                )
                sliced = {name: column[part] for name, column in columns.items()}
                phis = inputs.pop("phi"), inputs.pop("next_phi")
                block = make_block(sliced, slots[part], self._state["stream_ended"], *phis)
                saved.recent.count_starts(block, self._features.n_features)
                if (failed := self._learn(block, **inputs)) >= 0:
                    saved.diverged_at = before + part.start + failed + 1
                    warnings.warn(self._divergence_message(), DivergenceWarning, stacklevel=4)

    def _adopt(self, name: str, features: Any) -> Features:
        """Take on features as the setting of this name."""
        checked = self._settings[name] = require_features(name, features)
        self.step_intake.add_features(
            checked, name == "features", name == "ratio_features" and self._needs_nonnegative
        )
        return checked

    def _read(self, features: Features, obs: Any, compute: Callable[[Any], Array]) -> Any:
        self._require_sound()
        shapes = (
            self.checkpoint_state.shape,
            *(each.obs_shape for each in self.step_intake.features),
        )
        shape = next((each for each in shapes if each is not None), None)
        rows, single = one_or_many(obs, shape)
        checks.finite("obs", rows)
        given = [obs] if single else obs
        # A user's features get tuples and dicts as they are.
        as_given = not is_builtin(features) and structure_of(given) is not None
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
        saved = self.checkpoint_state
        return (
            f"{type(self).__name__} diverged at step {saved.diverged_at or saved.steps:,}: its "
            "weights blew up. Lower its step size, or use GTD2, TDRC or LSCOP."
        )


def intake_of(estimator: Any) -> Intake | None:
    """A linear agent's intake, unless a subclass or a patch has replaced its `update`."""
    is_ours = getattr(estimator.update, "__func__", None) is LinearAgent.update
    return estimator.step_intake if is_ours else None


class Values(NamedTuple):
    """The value weights θ with their trace e, as a rule reads and changes them."""

    theta: Weights
    e: Trace
    scale: Array  # The largest reward or value so far, and the largest initial weight.
    gamma: float
    lam: float


class IncrementalAgent(LinearAgent):
    """An agent that moves its weights by a step size at every step."""

    _has_lazy_trace = True
    _corrects_fully = False

    def __init__(
        self,
        features: Features,
        *,
        gamma: float = 0.99,
        alpha: StepSize = None,
        lam: float = 0.0,
        theta0: ArrayLike | None = None,
    ) -> None:
        super().__init__(features, gamma)
        self._step_sizes: dict[str, StepSize] = {}
        self._adopt_step_size("alpha", alpha)
        self._lam = self._settings["lam"] = checks.number("lam", lam, 0, 1)
        n = features.n_features
        initial = checks.vector("theta0", 0.0 if theta0 is None else theta0, n)
        self._state.update(
            theta=new_weights(initial),
            trace=new_trace(n, self._has_lazy_trace and self._gamma * self._lam > 0),
            default_alpha=new_default_alpha(n),
            data_scale=np.array([0.0, np.abs(initial).max()]),
        )
        self._state.update(self._rule_state(n))

    def _rule_state(self, n_features: int) -> dict[str, Any]:
        """The arrays that the rule needs besides θ and its trace."""
        return {}

    def _value_state(self) -> Values:
        state = self._state
        return Values(state["theta"], state["trace"], state["data_scale"], self._gamma, self._lam)

    def _needs_order(self) -> bool:
        return self._lam > 0

    def _adopt_step_size(self, name: str, step_size: StepSize) -> None:
        checked = checked_step_size(name, step_size)
        self._settings[name] = self._step_sizes[name] = checked
        self.step_intake.can_hold &= isinstance(checked, Decay) or not callable(checked)

    def _feeds(self, inputs: Inputs) -> dict[str, Feed]:
        return super()._feeds(inputs) | {
            name: step_size_feed(
                name, size, self.checkpoint_state.steps + inputs.ahead, len(inputs)
            )
            for name, size in self._step_sizes.items()
        }

    def _alphas(
        self, block: Block, given: Array, emphasis: Array | None = None, name: str = "alpha"
    ) -> tuple[Array, bool]:
        """The step sizes for a block, and whether they are the default ones, which fill `given`."""
        if self._step_sizes[name] is not None:
            return given, False
        emphasis = np.ones(len(given)) if emphasis is None else emphasis
        rates = self._settling_rate(), self._gamma * self._lam
        fill_default_alpha(self._state["default_alpha"], block.phi, emphasis, *rates, given)
        return given, True

    def _both_alphas(self, block: Block, inputs: dict[str, Any]) -> tuple[Array, Array, bool, bool]:
        """`_alphas` for θ and for the second weights h. Two defaults are one and the same."""
        alpha, is_default = self._alphas(block, inputs["alpha"])
        if is_default and self._step_sizes["aux_alpha"] is None:
            return alpha, alpha, True, True
        alpha_h, is_default_h = self._alphas(block, inputs["aux_alpha"], name="aux_alpha")
        return alpha, alpha_h, is_default, is_default_h

    def _learn_emphatically(self, block: Block, emphasis: Array, alpha: Array) -> int:
        """Run `emphatic_td`, the update that TD, ETD and COP-TD share."""
        if self._settings.get("emphasis") == "blend":
            emphasis = self._lam + (1 - self._lam) * emphasis
        return emphatic_td(
            self._value_state(), block, emphasis, *self._alphas(block, alpha, emphasis)
        )

    def _adopt_ratio(
        self, features: Features | None, alpha: StepSize, beta: float, emphasis: str
    ) -> None:
        """Take on the settings and the state that COP-TD and Log-COP-TD share."""
        if features is None:
            features = self._features.for_ratios() if self._needs_nonnegative else self._features
        self._ratio_features = self._adopt("ratio_features", features)
        self._adopt_step_size("ratio_alpha", alpha)
        self._beta = self._settings["beta"] = checks.number("beta", beta, 0, 1, open_high=True)
        self._settings["emphasis"] = checks.choice("emphasis", emphasis, ("ratio", "blend"))
        self._state["past"] = new_past(features, self._beta > 0)
        self._state["ratio_alpha"] = new_ratio_alpha(features.n_features)

    def _ratio_alphas(self, given: Array) -> Array:
        """The ratio's step sizes for a block. They are empty where the default is to be used."""
        return np.empty(0) if self._step_sizes["ratio_alpha"] is None else given

    def _settling_rate(self) -> float:
        """The share of a value's error that a step of size 1 removes."""
        rate = max(1 - self._gamma, 1 / _LONGEST_HORIZON)
        if self._corrects_fully:  # A full gradient correction applies TD's contraction twice.
            return rate * min(1.0, rate / max(1 - self._gamma * self._lam, rate))
        return rate

    def _theta(self) -> Array:
        return weights_at(self._state["theta"], self._state["trace"], slice(None))

    def _values(self, rows: SparseRows) -> Array:
        indices, values = spelled_out(rows)
        weights = weights_at(self._state["theta"], self._state["trace"], indices)
        return np.asarray((weights * values).sum(axis=1))


@helper
def blew_up(scale: Array, delta: float, steps: Block, t: int) -> bool:
    """Whether a TD error is beyond anything that the rewards and the first weights explain."""
    reward = abs(steps.reward[t])
    if reward <= scale[0] and abs(delta) <= _BLOWN_UP * scale[0]:
        return False
    scale[0] = max(scale[0], reward, scale[1] * max(1.0, squared_norm(steps.phi, t)))
    return not abs(delta) <= _BLOWN_UP * scale[0]


@helper
def td_error(v: Values, steps: Block, t: int) -> tuple[float, float]:
    """δ = r + γ θᵀφ′ − θᵀφ, and the γ in it, which is 0 after a termination."""
    next_gamma = 0.0 if steps.terminated[t] else v.gamma
    next_value = predict(v.theta, v.e, steps.next_phi, t)
    return steps.reward[t] + next_gamma * next_value - predict(
        v.theta, v.e, steps.phi, t
    ), next_gamma


@helper
def without_overshoot(alpha: float, gain: float, e: Trace, phi: SparseRows, t: int) -> float:
    """α / (1 + α |gain · eᵀφ|), with which a default step cannot jump past its target."""
    overlap = trace_dot(e, phi, t) if e.lasting else e.head[0].gain * squared_norm(phi, t)
    return float(alpha / (1 + alpha * gain * abs(overlap)))


@kernel
def emphatic_td(v: Values, steps: Block, emphasis: Array, alphas: Array, is_default: bool) -> int:
    """TD(λ) with an emphasis M: Sutton, Mahmood and White (2016), arXiv:1503.04269.

    `TD`, `ETD`, `COPTD` and their relatives differ only in M. Like every rule, it returns the step
    at which the weights blew up, or −1. It departs from the source in one way: a default step size
    is shrunk so that it cannot overshoot.
    """
    phi = steps.phi
    for t in range(len(steps.reward)):
        rho, alpha = steps.rho[t], alphas[t]
        delta, _ = td_error(v, steps, t)  # δ = r + γθᵀφ′ − θᵀφ
        if blew_up(v.scale, delta, steps, t) or not emphasis[t] < np.inf:
            return t
        decay = 0.0 if steps.start[t] else v.gamma * v.lam
        # e ← ρ (γλ e + M φ)
        advance(v.e, v.theta, steps.slot[t], rho * decay, rho * emphasis[t], phi, t)
        if is_default:
            alpha = without_overshoot(alpha, 1.0, v.e, phi, t)
        add_trace(v.theta, alpha * delta, v.e, phi, t)  # θ ← θ + α δ e
    return -1
