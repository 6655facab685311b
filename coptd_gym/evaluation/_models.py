"""One step of the target, fitted to the log by least squares in the space of some features.

Value weights move backwards through it, q ← rewards + γ · step · q, which is LSTD. The target's
visits move forwards, d ← γ · stepᵀ · d, which is COP's flow equation. Features are of a state and
an action where actions can be listed; that removes the noise of sampling actions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from coptd_gym import _linalg
from coptd_gym._checks import Array
from coptd_gym.evaluation._data import Data
from coptd_gym.evaluation._ratios import Ratios

_RIDGE = 1e-5
_RESTART = 1e-6


class Predictions(NamedTuple):
    """For some steps, with a column for each set of weights."""

    q: Array  # of the action taken
    v: Array
    next_v: Array  # 0 after a termination
    ratio: Array  # the step's share of the target's visits


class Model:
    step: Any
    rewards: Array  # two columns: the reward, and 1 for counting steps
    start: Array
    unit: Array  # the weights at which every value is 1

    def solver(self, gamma: float) -> Callable[..., Array]:
        """Solves (I − γ · step) x = b, or its transpose."""
        raise NotImplementedError

    def long_run(self) -> Array:
        """The target's long-run visits."""
        raise NotImplementedError

    def ratio_weights(self, visits: Array) -> Array:
        raise NotImplementedError

    def predict(self, part: slice, q: Array, next_q: Array, w: Array) -> Predictions:
        raise NotImplementedError


class TableModel(Model):
    """One feature for each state and action seen together.

    Where the target would take an action never seen in its state, the seen ones stand in, and
    `unknown` keeps account of it.
    """

    def __init__(self, data: Data, ratios: Ratios) -> None:
        assert data.states is not None and ratios.probs is not None
        states, n_states, n_actions = data.states, data.states.max() + 1, ratios.probs.shape[1]
        self._state = states[: data.steps]
        _, example, self.pair = np.unique(self._state * n_actions + ratios.action, True, True)
        self.counts = np.bincount(self.pair).astype(float)
        own_state, pairs = self._state[example], np.arange(len(example))
        wanted = ratios.probs[example, np.asarray(ratios.action)[example]]
        known = np.bincount(own_state, wanted, n_states)
        choice = np.where(known[own_state] > 0, wanted, self.counts)
        self._policy = _linalg.normalized_rows(
            scipy.sparse.csr_array((choice, (own_state, pairs)), (n_states, len(pairs)))
        )
        self._policy.eliminate_zeros()
        self._own_state = own_state
        arrives = states[data.after]
        was_left = np.bincount(self._state, minlength=n_states)[arrives] > 0
        self._next_state, self._goes_on = (
            np.where(was_left, arrives, self._state),
            ~data.log.terminated,
        )
        share = self._goes_on / self.counts[self.pair]
        moves = scipy.sparse.csr_array(
            (share, (self.pair, self._next_state)), (len(pairs), n_states)
        )
        self.step = moves @ self._policy
        self.unit = np.ones(len(pairs))
        self.rewards = np.column_stack(
            [np.bincount(self.pair, data.log.reward) / self.counts, self.unit]
        )
        first = np.bincount(states[data.first_steps], minlength=n_states) / len(data.first_steps)
        self.start = first @ self._policy
        missing = np.where(known > 1 - 1e-12, 0, 1 - known)
        self.unknown = np.bincount(self.pair, share * missing[arrives])
        self.unknown_at_start = float(first @ missing)

    def solver(self, gamma: float) -> Callable[..., Array]:
        return _linalg.Solver(scipy.sparse.eye_array(len(self.unit)) - gamma * self.step).solve

    def long_run(self) -> Array:
        kept = _linalg.without_dead_ends(self.step, self.counts)
        self.unknown = self.unknown + self.step @ ~kept
        visits, chosen = np.zeros(len(kept)), np.flatnonzero(kept)
        start = self.counts[chosen] / self.counts[chosen].sum()
        visits[chosen] = _linalg.long_run_shares(
            _linalg.normalized_rows(self.step[chosen][:, chosen]), start
        )
        return visits

    def ratio_weights(self, visits: Array) -> Array:
        return np.asarray(visits / self.counts[:, None])

    def typical_advantage(self, q: Array) -> float:
        """The root mean square of Q − V over the pairs seen."""
        return float(np.sqrt(np.mean((q - (self._policy @ q)[self._own_state]) ** 2)))

    def predict(self, part: slice, q: Array, next_q: Array, w: Array) -> Predictions:
        pair, goes_on = self.pair[part], self._goes_on[part, None]
        v, next_v = (
            self._policy[self._state[part]] @ q,
            self._policy[self._next_state[part]] @ next_q,
        )
        return Predictions(q[pair], v, next_v * goes_on, w[pair])


class FeatureModel(Model):
    """A copy of a basis for each action or, without `by_action`, one basis and weights ρ.

    Only the first `steps` steps are used, if given.
    """

    def __init__(
        self, data: Data, ratios: Ratios, basis: Any, by_action: bool, steps: int | None = None
    ) -> None:
        self._data, self._basis, self.by_action = data, basis, by_action
        if by_action:
            assert ratios.probs is not None and ratios.action is not None
            self._probs, self.action, self.weight = ratios.probs, ratios.action, np.ones(data.steps)
        else:
            self._probs = np.ones((len(data.points), 1))
            self.action, self.weight = np.zeros(data.steps, np.int64), ratios.rho
        n, copies = basis.size, self._probs.shape[1]
        gram, cross = np.zeros((copies, n, n)), np.zeros((copies, n, copies * n))
        sums, start, episodes = np.zeros((copies, n, 2)), np.zeros((copies, n)), 0
        for part in data.parts(steps):
            rows, following, next_probs = self._rows(part)
            first = np.flatnonzero(data.start[part])
            start += (rows[first].T @ self._probs[part][first]).T
            episodes += len(first)
            for a in np.unique(self.action[part]):
                taken = np.flatnonzero(self.action[part] == a)
                root = np.sqrt(self.weight[part][taken, None])
                here = rows[taken] if by_action else rows[taken] * root
                there = rows[following[taken]]
                gram[a] += _dense(here.T @ here)
                sums[a] += here.T @ (
                    root * np.column_stack([data.log.reward[part][taken], np.ones(len(taken))])
                )
                for b in range(copies):
                    cross[a, :, b * n : (b + 1) * n] += _dense(
                        here.T @ (there * (root * next_probs[taken, b, None]))
                    )
        ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2) / n + 1e-9
        gram[:, range(1, n), range(1, n)] += ridge[:, None]  # the constant is left free
        gram[:, 0, 0] = np.maximum(gram[:, 0, 0], 1e-9)
        self._inverse = np.linalg.inv(gram)
        self.step = (self._inverse @ cross).reshape(copies * n, copies * n)
        self.rewards = (self._inverse @ sums).reshape(-1, 2)
        self.start, self.unit = start.ravel() / episodes, np.tile(np.arange(n) == 0, copies) * 1.0
        self._visited = sums[:, :, 1].ravel() / max(sums[:, 0, 1].sum(), 1e-300)

    def _rows(self, part: slice) -> tuple[Any, Array, Array]:
        """Features of the steps' points and then of others; each step's next row; π there."""
        after = self._data.after[part]
        outside = after >= part.stop
        rows = self._basis(np.concatenate([np.arange(part.start, part.stop), after[outside]]))
        following = after - part.start
        following[outside] = len(after) + np.arange(outside.sum())
        return rows, following, self._probs[after] * ~self._data.log.terminated[part, None]

    def solver(self, gamma: float) -> Callable[..., Array]:
        # NumPy's solver, since waking SciPy's own BLAS threads slows every product after it.
        system = np.eye(len(self.unit)) - gamma * self.step
        return lambda b, transposed=False: np.linalg.solve(system.T if transposed else system, b)

    def long_run(self) -> Array:
        visits = self.solver(1 - _RESTART)(self._visited, transposed=True)
        return np.asarray(visits / (visits @ self.unit))

    def ratio_weights(self, visits: Array) -> Array:
        return np.asarray(self._inverse @ visits.reshape(*self._inverse.shape[:2], -1)).reshape(
            visits.shape
        )

    def predict(self, part: slice, q: Array, next_q: Array, w: Array) -> Predictions:
        rows, following, next_probs = self._rows(part)
        steps, copies = np.arange(len(following)), self._probs.shape[1]

        def by_action(weights: Array) -> Array:
            wide = weights.reshape(copies, self._basis.size, -1).transpose(1, 0, 2)
            return np.asarray(rows @ wide.reshape(self._basis.size, -1)).reshape(
                rows.shape[0], copies, -1
            )

        values, taken = by_action(q)[: len(steps)], self.action[part]
        return Predictions(
            values[steps, taken],
            np.einsum("ta,tac->tc", self._probs[part], values),
            np.einsum("ta,tac->tc", next_probs, by_action(next_q)[following]),
            by_action(w)[steps, taken] * self.weight[part, None],
        )


def _dense(matrix: Any) -> Any:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
