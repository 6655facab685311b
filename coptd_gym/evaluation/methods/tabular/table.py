"""The model that counting gives, and episodes of the target drawn from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from coptd_gym._core import linalg
from coptd_gym._core.checks import Array
from coptd_gym._core.columns import numbered, one_of_each
from coptd_gym.agents._least_squares.step_model import Predictions, Solution, StepModel, Total
from coptd_gym.evaluation.methods.tabular.cells import Cells, Pairs
from coptd_gym.logs.prepared import PreparedLog

LUCK = "the target picked lucky actions"
_CREDIBLE_STEPS = 25  # for each cell, before a loop with no way out is believed to have none
_REPEATS = 0.9
_FEW_OF_ALL = 0.1
_MOSTLY = 0.5
_WELL_MEASURED = 0.05  # the share of a lead that chance may have
_EPISODES = 10_000
_LONGEST = 10_000


class _Kinds(NamedTuple):
    """Steps with the same state, action, outcome and weight. Each field has an entry for a kind."""

    times: Array
    pair: Array
    state: Array
    cell: Array
    share: Array  # of one such step
    reward: Array
    next_state: Array
    goes_on: Array


class TableModel(StepModel):
    """One feature for each cell. Where the log lacks the target's action, others stand in.

    Attributes:
        missed: How often in an episode that happens, counted in probability.
        lost: The same for states where it is most of what the target does.
        lost_past_limit: The same for states that are seen only where the time limit cuts.
    """

    def __init__(self, data: PreparedLog, pairs: Pairs, cells: Cells) -> None:
        assert data.states is not None
        self._data, self._pairs = data, pairs
        self._cell, self._share, choice, missing, is_weighted = cells
        self._gap_cost = 2**0.5 if is_weighted else 2.0  # in typical advantages
        self.missed = self.lost = self.lost_past_limit = 0.0
        n, self._own_state = len(choice), np.empty(len(choice), np.int64)
        self._own_state[self._cell] = pairs.state
        self._counts = 1 / np.bincount(self._cell, self._share**2)
        self._policy = linalg.normalized_rows(
            scipy.sparse.csr_array((choice, (self._own_state, np.arange(n))), (pairs.n_states, n))
        )
        self._policy.eliminate_zeros()
        arrives = data.states[data.after]
        self.next_state = np.where(pairs.visits[arrives] > 0, arrives, pairs.state)
        self.goes_on = ~data.log.terminated
        self._count_moves()
        gaps = np.stack([missing, missing * (missing >= _MOSTLY)])
        is_past = (pairs.visits[arrives] == 0) & (data.time + 1 == (data.time_limit or 0))
        onward = self._share * self.goes_on
        self._past_limit = np.bincount(self._cell, onward * is_past)
        self._gaps = np.array(
            [np.bincount(self._cell, onward * ~is_past * each[arrives]) for each in gaps]
        )
        self._trap_doubt = np.zeros(n)
        self._open_false_loops()
        self.unit = np.ones(n)
        self.rewards = np.column_stack(
            [np.bincount(self._cell, self._share * data.log.reward), self.unit]
        )
        first = np.bincount(data.states[data.resets], minlength=pairs.n_states) / len(data.resets)
        self.start, self._gaps_at_start = first @ self._policy, gaps @ first

    def _count_moves(self) -> None:
        """Most steps repeat others, so everything after this works on one of each kind."""
        pairs, reward = self._pairs, self._data.log.reward
        kind = numbered(pairs.pair, (self.next_state + 1) * self.goes_on, reward)
        steps = one_of_each(kind)
        if not np.array_equal(self._share[steps][kind], self._share):  # The behavior has drifted.
            steps = one_of_each(kind := numbered(kind, self._share))
        columns = (
            pairs.pair,
            pairs.state,
            self._cell,
            self._share,
            reward,
            self.next_state,
            self.goes_on,
        )
        self.alike = kind, steps
        self._kinds = kinds = _Kinds(np.bincount(kind), *(each[steps] for each in columns))
        entries = kinds.times * kinds.share * kinds.goes_on, (kinds.cell, kinds.next_state)
        self._moves = scipy.sparse.csr_array(entries, self._policy.shape[::-1])  # to next states
        self.step = self._moves @ self._policy

    def _open_false_loops(self) -> None:
        """In a noisy task, a few steps that form a loop by chance would hold the target."""
        data, pairs = self._data, self._pairs
        if not data.episodes:
            return
        outcome = np.where(self.goes_on, self.next_state, -1)
        if data.time_limit and np.mean(outcome != pairs.of_pairs(outcome)[pairs.pair]) < 0.02:
            return
        label, closed = linalg.closed_classes(self.step)
        closed &= np.bincount(label[self._cell], self._share * ~self.goes_on) == 0
        steps = np.bincount(label, self._counts)
        is_thin = steps < np.minimum(_CREDIBLE_STEPS * np.bincount(label), _FEW_OF_ALL * data.steps)
        # A loop through most of the log's states is the task itself, and no accident.
        chosen = self._policy.sum(axis=0) * pairs.visits[self._own_state]
        is_thin &= np.bincount(label, chosen) < _MOSTLY * data.steps
        is_false = (closed & is_thin)[label]
        if is_false.any() and _staying_repeats(pairs, outcome == pairs.state):
            is_seen = (self._gaps[0] == 0) & (self._past_limit == 0)
            is_trap = is_false & is_seen & (np.bincount(label) == 1)[label]
            # A trap is thinly seen because few steps happened to enter it, so one more is allowed.
            self._trap_doubt, is_false = is_trap / steps[label], is_false & ~is_trap
        if is_false.any():
            rows = np.flatnonzero(is_false[self._cell])
            others = np.random.default_rng(0).integers(data.steps, size=len(rows))
            self.next_state[rows], self.goes_on[rows] = (
                self.next_state[others],
                self.goes_on[others],
            )
            self._gaps[:, is_false] = 1.0
            self._count_moves()

    def step_probabilities(self) -> Array:
        """Each logged step's chance of being the target's step in its state."""
        return np.asarray(self._policy.sum(axis=0)[self._cell] * self._share)

    def solver(self, gamma: float) -> Callable[..., Array]:
        """Solved over states, which are far fewer than cells."""
        moves, policy = gamma * self._moves, self._policy
        by_state = linalg.Solver(scipy.sparse.eye_array(policy.shape[0]) - policy @ moves)

        def solve(b: Array, transposed: bool = False) -> Array:
            into, out = (moves.T, policy.T) if transposed else (policy, moves)
            return np.asarray(b + out @ by_state.solve(into @ b, transposed))

        return solve

    def long_run(self) -> Array:
        visits, kept = linalg.circulating_shares(self.step, self._counts, self._counts)
        self._gaps = self._gaps + self.step @ ~kept
        return visits

    def ratio_weights(self, visits: Array) -> Array:
        return visits

    def predict(self, part: Any, q: Array, next_q: Array, w: Array) -> Predictions:
        kinds = _Kinds(*(each[part] for each in self._kinds))
        v, next_v = (self._policy @ q)[kinds.state], (self._policy @ next_q)[kinds.next_state]
        ratio = w[kinds.cell] * kinds.share[:, None]
        return Predictions(q[kinds.cell], v, next_v * kinds.goes_on[:, None], ratio)

    def measured(self, solution: Solution, errors: Array, weights: Array) -> Total:
        advantage, lead, by_chance = self._advantages(solution)
        by_pair, by_state = self._means(weights)
        preference = self._pairs.counts * (by_pair - by_state)  # over the behavior's
        shift = -_luck(preference, lead, by_chance) * solution.pays[0]
        # Residuals around a mean of n outcomes are too small by √((n − 1) / n).
        scale = np.sqrt(self._counts / np.maximum(self._counts - 1, 1))[self._kinds.cell]
        variance = self._unseen_variance(errors, weights)
        bias = self._cost_of_gaps(solution, advantage)
        return Total(solution.value, errors * scale, variance, bias, {LUCK: shift})

    def _means(self, values: Array) -> tuple[Array, Array]:
        """For each pair: the mean over its steps, and over those of its state."""
        pairs = self._pairs
        sums = np.bincount(self._kinds.pair, self._kinds.times * values)
        return sums / pairs.counts, pairs.by_state(sums)[pairs.own_state] / pairs.visits[
            pairs.own_state
        ]

    def _advantages(self, solution: Solution) -> tuple[float, Array, Array]:
        """How much actions really differ in a state; each pair's lead, and chance's share in it."""
        pairs, kinds = self._pairs, self._kinds
        next_v = (self._policy @ solution.next_q[:, 0])[kinds.next_state]
        outcome = solution.pays[0] * kinds.reward + solution.gamma * kinds.goes_on * next_v
        mean, in_state = self._means(outcome)
        lead = mean - in_state
        noise = (
            kinds.times @ (outcome - mean[kinds.pair]) ** 2 / max(self._data.steps - len(mean), 1)
        )
        by_chance = noise * (1 / pairs.counts - 1 / pairs.visits[pairs.own_state])
        rivals = pairs.counts < pairs.visits[pairs.own_state]
        real = (
            max(0.0, np.mean((lead**2 - by_chance)[rivals]))
            if rivals.any()
            else np.cov(outcome, fweights=kinds.times, ddof=0)
        )
        return float(np.sqrt(real)), lead, by_chance / (real + by_chance + 1e-300)

    def _unseen_variance(self, errors: Array, weights: Array) -> float:
        """A few outcomes can all agree by chance, so each cell gets one more, of typical noise."""
        noise, stake = (
            np.bincount(self._kinds.cell, self._kinds.times * each**2) for each in (errors, weights)
        )
        shown = (stake * (1 - 1 / self._counts)).sum()
        return (
            float(noise.sum() / shown * (stake / self._counts).sum())
            if shown > 1e-9 * stake.sum()
            else 0.0
        )

    def _cost_of_gaps(self, solution: Solution, advantage: float) -> float:
        missed, lost = np.maximum(
            self._gaps @ solution.visits.sum(axis=1) + solution.from_reset * self._gaps_at_start, 0
        )
        spread = float(np.ptp(solution.q, axis=0).max())
        # In the long run these are rates, and count for as many steps as values take to even out.
        steps = (
            1.0 if solution.from_reset else max(1.0, spread / (np.ptp(self._kinds.reward) or 1.0))
        )
        self.missed, self.lost = max(self.missed, missed * steps), max(self.lost, lost * steps)
        if (
            solution.gamma < 1 and self._data.horizon is None
        ):  # Only the discounted return goes on from there.
            past = float(self._past_limit @ solution.visits.sum(axis=1))
            self.lost_past_limit, missed, lost = past, missed + past, lost + past
        outside = solution.visits.sum(axis=1) * (self._trap_doubt == 0)
        trapped = (solution.from_reset * self.start + outside @ self.step) @ self._trap_doubt
        # Scattered gaps cost about what another action does; common ones may hide anything.
        return float(
            missed * min(spread, self._gap_cost * advantage)
            + (lost * min(1.0, 2 * lost * steps) + trapped) * spread
        )


def _staying_repeats(pairs: Pairs, stays: Array) -> bool:
    """Whether an action that once left its state unchanged nearly always does, as at a wall."""
    stayed = np.bincount(pairs.pair, stays)
    weight = stayed / np.maximum(pairs.counts * (pairs.counts - 1), 1)
    again, tried = weight @ (stayed - 1), weight @ (pairs.counts - 1)
    return bool(again > _REPEATS * (tried + 1))


def _luck(preference: Array, lead: Array, by_chance: Array) -> float:
    """How much of the target's gain may come from picking actions whose outcomes were lucky.

    A target that picks well where the log leaves no doubt is credited with that skill elsewhere.
    """
    stake, is_sure = np.abs(preference), by_chance < _WELL_MEASURED
    skill = preference[is_sure] @ lead[is_sure] / (stake @ (is_sure + _WELL_MEASURED) + 1e-300)
    return float((preference * lead - max(skill, 0.0) * stake) @ by_chance)


class TableEpisodes:
    """Called, it gives the episodes' returns. Few reports are asked for them, so it waits."""

    def __init__(self, data: PreparedLog, pairs: Pairs, table: TableModel, seed: int) -> None:
        self._steps = (
            pairs.state,
            table.step_probabilities(),
            data.log.reward,
            table.next_state,
            table.goes_on,
        )
        self._starts, self._limit, self._seed = pairs.state[data.resets], data.time_limit, seed

    def __call__(self) -> Array:
        state, chance, reward, next_state, goes_on = self._steps
        order, rng = np.argsort(state, kind="stable"), np.random.default_rng(self._seed)
        cumulative = np.append(0, np.cumsum(chance[order]))
        edges = np.searchsorted(state[order], np.arange(state.max() + 2))
        here = rng.choice(self._starts, _EPISODES)
        alive = np.arange(_EPISODES)
        returns = np.zeros(_EPISODES)
        for _ in range(min(self._limit or _LONGEST, _LONGEST)):
            low, high = edges[here], edges[here + 1]
            level = rng.uniform(cumulative[low], cumulative[high])
            step = order[np.clip(np.searchsorted(cumulative, level, "right") - 1, low, high - 1)]
            returns[alive] += reward[step]
            here, alive = next_state[step][goes_on[step]], alive[goes_on[step]]
            if not len(alive):
                break
        if not self._limit or self._limit > _LONGEST:
            returns[alive] = np.nan
        return returns
