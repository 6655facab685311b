"""Which entries of the observation no action can change, such as the weather or a clock."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from coptd_gym._core.checks import Array
from coptd_gym.evaluation.methods.model.steps import Coding, Scale, Steps
from coptd_gym.logs.entries import entries_named, entry_names
from coptd_gym.policies.actions import ActionIndex
from coptd_gym.policies.actors import Actor

_ROWS = 12_000  # More steps would add time, and only find effects too small to matter.
_FEATURES = 96  # This many random features catch the usual curves, and fit in a moment.
_LAGS = (0.0, 0.6, 0.9)  # An action's effect is looked for at once, and over about 3 and 10 steps.
# Taking an entry for exogenous by mistake gives a wrong answer, and the reverse only a wider one.
# So detection drops an entry on modest evidence, and a user's word is refused only on strong one.
_SUSPECT, _CLEAR = 1e-4, 1e-9  # These are p-values.
_RISE = 1.25  # An entry depends on others if its error is this many times as large without them.
_DRAWS = 3  # A mean of this many actions adds only a third to the variance of their random part.
_JOLTS, _LEAST_JOLTS = 0.3, 10  # Jolts are rarer than this share, and fewer cannot be tested.
_EXACT = 1e-4  # An error below this share of the change's variance is rounding.


def exogenous_entries(
    steps: Steps, coding: Coding, named: Iterable[Any] | None, behavior: Actor | None
) -> Array:
    """The entries that the user has named, once they are checked, or else those that are detected.

    Raises:
        ValueError: If a name is unknown, or actions clearly change its entry.
    """
    data, varying = steps.data, np.union1d(coding.numbers, list(coding.values)).astype(int)
    rows = np.flatnonzero(steps.moved)[:_ROWS]
    if named is not None and not (chosen := entries_named(data.log, named)):
        return varying[:0]
    if len(rows) < 100 or not len(varying):
        return varying[:0]
    tests = _Tests(steps, rows, varying, behavior)
    if named is not None:
        clock = range(data.log.obs[0].size, steps.obs.shape[1])
        is_chosen = np.isin(varying, [*chosen, *clock])
        for entry in varying[is_chosen & (tests.action_effects(is_chosen) < _CLEAR)][:1]:
            raise ValueError(
                f"exogenous names {entry_names(data.log)[entry]}, but the logged actions clearly "
                "change that entry. Leave it out."
            )
        return varying[is_chosen]
    is_kept = tests.action_effects(np.ones(len(varying), bool)) > _SUSPECT
    is_kept &= ~tests.are_struck()
    # With no random actions, only a constant or a clock is surely exogenous.
    if not tests.is_random:
        is_kept &= (
            np.ptp((steps.next_obs[rows] - steps.obs[rows].astype(float))[:, varying], axis=0)
            < _EXACT
        )
    while is_kept.any():
        # An entry that an action changes only through others shows it once those are left out.
        depends = tests.depend_on_others(is_kept) | (tests.action_effects(is_kept) < _SUSPECT)
        if not (is_kept & depends).any():
            break
        is_kept &= ~depends
    return varying[is_kept]


class _Tests:
    """Regressions of each entry's change, judged on steps that they were not fitted on."""

    def __init__(self, steps: Steps, rows: Array, entries: Array, behavior: Actor | None) -> None:
        data = steps.data
        obs = steps.obs[rows][:, entries].astype(float)
        change = steps.next_obs[rows][:, entries] - obs
        self._obs, self._change = (
            Scale(each).to_unit(each).astype(float) for each in (obs, change)
        )
        action = _coded(steps.action[rows], data.actions)
        scale = Scale(action)
        self._action = random_part = scale.to_unit(action).astype(float)
        if behavior is not None and not behavior.has_memory:
            # Its own draws give the random part exactly, where a regression leaves a little behind.
            seen, rng = data.observed(rows), np.random.default_rng(0)
            draws = [_coded(behavior.sample(seen, rng), data.actions) for _ in range(_DRAWS)]
            random_part = random_part - scale.to_unit(np.mean(draws, axis=0))
        self._half = steps.fold[rows] % 2 == 0
        self._random_part = self._residuals(self._obs, random_part)
        self.is_random = bool(np.mean(self._random_part**2) > _EXACT)
        self._errors = self._errors_given(np.hstack([self._obs, self._action]))

    def action_effects(self, given: Array) -> Array:
        """For each entry, the p-value of the claim that no action, present or past, affects it.

        The random part of an action is independent of all that is exogenous, even of what the
        observation hides. So a correlation with it is an effect, and no coincidence. What the
        `given` entries predict is taken out first.
        """
        errors, random_part = self._residuals(self._obs[:, given], self._change), self._random_part
        is_exact = np.mean(errors**2, axis=0) < _EXACT**2
        errors = _without_jolts(errors)
        count, largest = random_part.shape[1], np.zeros(errors.shape[1])
        for decay in _LAGS:
            trace = scipy.signal.lfilter([1.0], [1.0, -decay], random_part, axis=0)
            z = errors.T @ trace / np.sqrt((errors**2).T @ trace**2 + 1e-300)
            largest = np.maximum(largest, np.abs(z).max(axis=1))
        return np.where(is_exact, 1.0, 2 * count * len(_LAGS) * scipy.special.ndtr(-largest))

    def are_struck(self) -> Array:
        """Whether each entry moves steadily but for jolts that can be foreseen, as at a contact.

        An action may act on it only in those few steps, where no regression would show that.
        """
        jolts = np.abs(self._change - np.median(self._change, axis=0)) > _EXACT
        centred = jolts - jolts.mean(axis=0)
        foreseen = centred - self._residuals(np.hstack([self._obs, self._action]), centred)
        foreseen -= foreseen.mean(axis=0)
        spread = np.sqrt(centred.var(axis=0) * (foreseen**2).sum(axis=0)) + 1e-300
        is_foreseen = scipy.special.ndtr(-(foreseen * centred).sum(axis=0) / spread) < _SUSPECT
        is_rare = jolts.any(axis=0) & (jolts.mean(axis=0) < _JOLTS)
        return np.asarray(is_rare & (is_foreseen | (jolts.sum(axis=0) < _LEAST_JOLTS)))

    def depend_on_others(self, is_kept: Array) -> Array:
        """Whether each entry is predicted worse from the kept entries than from everything."""
        without = self._errors_given(self._obs[:, is_kept])
        is_exact = without[0] < _EXACT
        return np.asarray((without > _RISE * self._errors + _EXACT).any(axis=0) & ~is_exact)

    def _errors_given(self, inputs: Array) -> Array:
        """The mean squared error of each change, and then of each change without its jolts."""
        wanted = np.hstack([self._change, _without_jolts(self._change)])
        return np.asarray(np.mean(self._residuals(inputs, wanted) ** 2, axis=0).reshape(2, -1))

    def _residuals(self, inputs: Array, wanted: Array) -> Array:
        """Each column is predicted linearly or with random features, whichever does better."""
        rng, size = np.random.default_rng(0), inputs.shape[1]
        angles = inputs @ rng.normal(0, 1.5 / max(size, 1) ** 0.5, (size, _FEATURES))
        linear = np.column_stack([np.ones(len(inputs)), inputs])
        curved = np.hstack([linear, np.cos(angles + rng.uniform(0, 2 * np.pi, _FEATURES))])
        found = np.empty((2, *wanted.shape))
        for out, x in zip(found, (linear, curved), strict=True):
            ridge = np.diag(np.where(np.arange(x.shape[1]) <= size, 1e-6, 1.0))
            for half in (self._half, ~self._half):
                weights = np.linalg.solve(x[half].T @ x[half] + ridge, x[half].T @ wanted[half])
                out[~half] = wanted[~half] - x[~half] @ weights
        return np.where(np.argmin(np.mean(found**2, axis=1), axis=0), found[1], found[0])


def _coded(action: Array, index: ActionIndex | None) -> Array:
    if index is None:
        return action
    parts = zip(np.unravel_index(action, index.sizes), index.sizes, strict=True)
    return np.hstack([part[:, None] == np.arange(min(n, 32)) for part, n in parts]) * 1.0


def _without_jolts(columns: Array) -> Array:
    """Each column centred, and clipped so that rare large values cannot drown a steady effect."""
    centred = columns - np.median(columns, axis=0)
    reach = 3 * np.quantile(np.abs(centred), 0.7, axis=0)
    clipped = np.where(reach > 1e-6, np.clip(centred, -reach, reach), centred)
    return np.asarray((clipped - clipped.mean(axis=0)) / np.maximum(clipped.std(axis=0), 1e-2))
