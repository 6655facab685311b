"""What real steps say about a rollout: how far it strays, and how the model errs there."""

import itertools

import numpy as np

from coptd_gym._core.checks import Array
from coptd_gym._core.linalg import nearest, squared_distances
from coptd_gym._nn.regression import Examples, Heads, Size
from coptd_gym._nn.training import Job, train
from coptd_gym.evaluation.intervals import Measurement
from coptd_gym.evaluation.methods.interface import MethodFailed
from coptd_gym.evaluation.methods.model.allowances import Check
from coptd_gym.evaluation.methods.model.ends import LoggedEnds
from coptd_gym.evaluation.methods.model.simulator import DIVERGED, Rollout, Simulator
from coptd_gym.evaluation.methods.model.steps import Scale
from coptd_gym.evaluation.methods.model.totals import Sum
from coptd_gym.logs.prepared import PreparedLog

_CRITIC = Size(48, 2, 520)
_CHECKED, _TRAINED_ON = 100_000, 40_000  # rows
_REFERENCE, _QUERIES = 30_000, 1500
_DRAWS = 2
_LARGEST_RATIO = 50.0


class Checker:
    def __init__(self, data: PreparedLog, simulator: Simulator, seed: int) -> None:
        self._data, self._simulator, steps = data, simulator, simulator.steps
        rng = np.random.default_rng((seed, 1))
        self._reference_rows = rng.permutation(steps.training)[:_REFERENCE]
        self._reference = steps.pairs[self._reference_rows]
        self._far = np.quantile(
            self._distances(steps.pairs[rng.permutation(steps.held_out)[: 2 * _QUERIES]]), 0.99
        )
        self._rows = rows = np.sort(rng.permutation(len(steps.chosen))[:_CHECKED])
        self._draws = [
            simulator.step(steps.obs[rows], steps.pairs[rows], 0.5, rng) for _ in range(_DRAWS)
        ]
        ends = steps.terminated[rows] & (data.time[steps.chosen[rows]] > 0)
        missed = 1 - np.mean([each.end_chance[ends] for each in self._draws], axis=0)
        self.ends = LoggedEnds(data, steps.chosen[rows[ends]], steps.pairs[rows[ends]], missed)

    def __call__(
        self, rollout: Rollout, kinds: dict[str, Sum], rng: np.random.Generator
    ) -> dict[str, Check]:
        emphases = [kind.weights(rollout.time) for kind in kinds.values()][:2]
        if len(kinds) == 1:
            emphases = [np.full(len(rollout.time), 1 / rollout.horizon)]
        samples = [rng.choice(len(each), _TRAINED_ON, p=each / each.sum()) for each in emphases]
        to_go = np.column_stack([_to_go(rollout, kind) for kind in kinds.values()])
        scale = Scale(to_go)
        jobs = [
            self._ratio_job(rollout, samples, rng),
            self._value_job(rollout, np.concatenate(samples), scale.to_unit(to_go)),
        ]
        classifier, critic = train("checking the model", jobs)
        if classifier is None or critic is None:
            raise MethodFailed(DIVERGED)
        data, steps, ratios, times = self._data, self._simulator.steps, [], []
        for part in data.parts():
            pairs = steps.paired(
                steps.states_at(np.arange(part.start, part.stop)), steps.logged_action[part]
            )
            time, _, (logits,) = Heads(1, (1 + len(samples),)).split(classifier.outputs(pairs))
            ratios.append(np.exp(np.minimum(logits[:, 1:] - logits[:, :1], np.log(_LARGEST_RATIO))))
            times.append(time)
        ratio, checked = np.concatenate(ratios) + 1e-30, steps.chosen[self._rows]
        time = np.concatenate(times)[checked].clip(-2, 3)

        def values(next_obs: Array) -> Array:
            states = steps.next_states(steps.states[self._rows], steps.action[self._rows], next_obs)
            return scale.from_unit(
                Heads(len(kinds)).split(critic.outputs(np.hstack([states, time])))[0]
            )

        real = values(steps.next_obs[self._rows])
        modelled = [values(each.next_obs) for each in self._draws]
        novelties = [
            np.mean(self._distances(rollout.pairs[each[:_QUERIES]]) > self._far) for each in samples
        ]
        checks = {}
        for k, (name, kind) in enumerate(kinds.items()):
            which = min(k, 1)  # the length is weighted as the episode return is
            weights = ratio[:, which] * (
                emphases[which].sum() / len(rollout.starts) / ratio[:, which].sum(dtype=float)
            )
            by_draw = self._errors(kind, real[:, k], [each[:, k] for each in modelled])
            errors = by_draw.mean(axis=0)
            terms = weights[checked] * errors * (weights.sum() / weights[checked].sum())
            error = Measurement(float(terms.sum()), data.by_block(terms - terms.mean(), checked))
            checks[name] = Check(
                float(novelties[which]),
                error,
                weights,
                max(0.0, float(np.mean(by_draw[0] * by_draw[1]))),
            )
        return checks

    def shares(self, rollout: Rollout, kind: Sum) -> Array:
        """For each logged step, the share of the simulated ones whose state is nearest to its."""
        steps, chosen = self._simulator.steps, rollout.pairs[rollout.time < kind.limit]
        states = slice(steps.states.shape[1])
        sample = np.random.default_rng(0).choice(chosen, 2 * _QUERIES)
        rows = self._reference_rows[nearest(sample[:, states], self._reference[:, states])]
        return np.bincount(steps.chosen[rows], minlength=self._data.steps) / len(rows)

    def _errors(self, kind: Sum, real: Array, modelled: list[Array]) -> Array:
        """Reward plus next value: as it was, less as the model expects, for each of its draws."""
        steps, gamma = self._simulator.steps, kind.gamma
        happened = (
            kind.paid(steps.reward[self._rows]) + gamma * ~steps.terminated[self._rows] * real
        )
        errors = []
        for draw, value in zip(self._draws, modelled, strict=True):
            going_on, ending = map(kind.paid, draw.reward)
            errors.append(
                happened
                - draw.end_chance * ending
                - (1 - draw.end_chance) * (going_on + gamma * value)
            )
        return np.array(errors)

    def _ratio_job(self, rollout: Rollout, samples: list[Array], rng: np.random.Generator) -> Job:
        """Tells logged steps from simulated ones, with the state ratio as odds, and their time."""
        logged = self._simulator.steps.pairs
        inputs = np.concatenate(
            [rng.choice(logged, _TRAINED_ON), *(rollout.pairs[each] for each in samples)]
        )
        kind = np.repeat(np.arange(1 + len(samples), dtype=np.int32), _TRAINED_ON)[:, None]
        time = np.concatenate([_clock(rollout)[each] for each in (samples[0], *samples)])
        examples = Examples(inputs, time, kind, (kind > 0).astype(np.float32))
        rows = np.split(rng.permutation(len(inputs)), [-len(inputs) // 20])
        return self._simulator.job(examples, Heads(1, (1 + len(samples),)), rows, _CRITIC, 20)

    def _value_job(self, rollout: Rollout, sample: Array, to_go: Array) -> Job:
        states = rollout.pairs[sample, : self._simulator.steps.states.shape[1]]
        examples = Examples(
            np.hstack([states, _clock(rollout)[sample]]),
            to_go[sample],
            np.zeros((len(sample), 0), np.int32),
        )
        is_held = rollout.episode[sample] % 10 == 9
        rows = [np.flatnonzero(~is_held), np.flatnonzero(is_held)]
        return self._simulator.job(examples, Heads(to_go.shape[1]), rows, _CRITIC, 21)

    def _distances(self, pairs: Array) -> Array:
        """Squared, to the nearest logged state and action."""
        return squared_distances(pairs, self._reference)


def _clock(rollout: Rollout) -> Array:
    time = rollout.time[:, None]
    return Scale(time).to_unit(time)


def _to_go(rollout: Rollout, kind: Sum) -> Array:
    """Each simulated step's sum from there on."""
    paid = kind.paid(rollout.reward) * (rollout.time < kind.limit)
    later = np.zeros(len(rollout.starts))
    edges = np.searchsorted(rollout.time, np.arange(rollout.time[-1] + 2))
    sums = np.empty(len(paid))
    for start, stop in reversed(list(itertools.pairwise(edges))):
        episodes = rollout.episode[start:stop]
        sums[start:stop] = later[episodes] = paid[start:stop] + kind.gamma * later[episodes]
    return sums
