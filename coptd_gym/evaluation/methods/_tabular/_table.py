"""One step of the target as a table."""

from collections.abc import Callable

import numpy as np
import scipy

from coptd_gym import _linalg
from coptd_gym._checks import Array
from coptd_gym.evaluation.data import PreparedLog
from coptd_gym.evaluation.methods._least_squares import Predictions, Solution, StepModel, Total


class TableModel(StepModel):
    """One feature for each state and action seen together.

    Where the target would take an action never seen in its state, the seen ones stand in, and
    `unknown` keeps account of it.
    """

    def __init__(self, data: PreparedLog, taken: Array) -> None:
        assert data.states is not None and data.actions is not None and data.action is not None
        self._data, self.missed = data, 0.0
        states, n_states, n_actions = data.states, data.states.max() + 1, data.actions.n
        self._state = states[: data.steps]
        _, example, self.pair = np.unique(self._state * n_actions + data.action, True, True)
        self.counts = np.bincount(self.pair).astype(float)
        own_state, pairs = self._state[example], np.arange(len(example))
        wanted = taken[example]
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

    def measured(self, solution: Solution, errors: Array, weights: Array) -> Total:
        chance, bias = _gaps_in_table(self, solution, self._data)
        self.missed = max(self.missed, chance)
        # Residuals around a mean of n outcomes are too small by √((n − 1) / n).
        scale = np.sqrt(self.counts / np.maximum(self.counts - 1, 1))[self.pair]
        return Total(solution.value, errors * scale, _unseen_variance(self, errors, weights), bias)


def _unseen_variance(model: TableModel, errors: Array, weights: Array) -> float:
    """A few outcomes can all agree by chance, so each pair gets one more, of typical noise."""
    noise, stake = (np.bincount(model.pair, each**2) for each in (errors, weights))
    shown = (stake * (1 - 1 / model.counts)).sum()
    return float(noise.sum() / shown * (stake / model.counts).sum()) if shown > 0 else 0.0


def _gaps_in_table(model: TableModel, solution: Solution, data: PreparedLog) -> tuple[float, float]:
    """How often the target meets a state and action that the log lacks, and what that can cost."""
    missed = float(model.unknown @ solution.visits.sum(axis=1))
    spread = float(np.ptp(solution.q, axis=0).max())
    if not solution.from_reset:
        # Here `missed` is a rate, and counts for as many steps as values take to even out.
        return missed * max(1.0, spread / (np.ptp(data.log.reward) or 1.0)), missed * spread
    missed += model.unknown_at_start
    # Scattered gaps cost about what another action does; common ones may hide anything.
    typical = 2 * model.typical_advantage(solution.q[:, 0])
    return missed, missed * min(spread, typical + 2 * missed * spread)
