"""The next observation: an ensemble's mean, and noise drawn from the log's own residuals."""

import numpy as np

from coptd_gym._checks import Array
from coptd_gym.evaluation.methods._model._network import Heads, Layers, drawn, outputs_of
from coptd_gym.evaluation.methods._model._steps import Steps
from coptd_gym.evaluation.methods._model._training import Examples

_POOLS = 16
_POOLED_ROWS = 100_000
# An ensemble's real error is several times its members' variance.
_ERROR_PER_DISAGREEMENT = 8.0


def dynamics_examples(steps: Steps) -> tuple[Examples, Heads]:
    change = steps.change_scale.to_unit(steps.change(steps.obs, steps.next_obs))
    heads = Heads(change.shape[1], steps.coding.sizes)
    return Examples(steps.pairs, change, steps.coding.categories(steps.next_obs)), heads


class Dynamics:
    """A residual is part real noise and part the model's own error, which must not be replayed.

    Attributes:
        surely_noise: for each number, the share of the residual that no error can explain.
        doubt: the mean size of the rest, in units of the change's spread.
        errors: some rows of the steps, and their residuals in units of the change's spread.
    """

    def __init__(self, steps: Steps, members: list[Layers]) -> None:
        self._steps, self.members = steps, members
        examples, self._heads = dynamics_examples(steps)
        rows = np.flatnonzero(steps.moved)
        rows = rows[:: 1 + len(rows) // (_POOLED_ROWS + 1)]
        mean, std, _, disagreement = self.predict(steps.pairs[rows])
        residuals = examples.numbers[rows] - mean
        self.errors = rows, residuals
        z = residuals / std
        explained = _ERROR_PER_DISAGREEMENT * np.mean(disagreement / std**2, axis=0)
        self.surely_noise = np.sqrt(np.clip(1 - explained / (np.mean(z**2, axis=0) + 1e-9), 0, 1))
        self.doubt = float(np.sum(np.abs(residuals).mean(axis=0) * (1 - self.surely_noise))) / max(
            z.shape[1], 1
        )
        # Residuals of a like size have a like shape: skewed, heavy-tailed or correlated.
        sizes = np.log(std).sum(axis=1)
        self._pool, self._sizes = z[np.argsort(sizes)], np.sort(sizes)

    def predict(self, pairs: Array) -> tuple[Array, Array, list[Array], Array]:
        """The mean change, its std, the categories' logits, and the members' variance."""
        outputs = np.stack([outputs_of(each, pairs) for each in self.members])
        mean, log_std, logits = self._heads.split(outputs.mean(axis=0))
        return mean, np.exp(log_std), logits, outputs[:, :, : self._heads.numbers].var(axis=0)

    def explained_next_obs(self) -> Array:
        """Each logged next observation, less the part of its residual that may be no noise."""
        steps, numbers = self._steps, self._steps.coding.numbers
        predicted = steps.obs[:, numbers] + steps.change_scale.from_unit(
            self.predict(steps.pairs)[0]
        )
        after = steps.next_obs.copy()
        after[:, numbers] = np.clip(
            predicted + self.surely_noise * (after[:, numbers] - predicted), *steps.bounds
        )
        return after

    def sample(self, obs: Array, pairs: Array, noise: float, rng: np.random.Generator) -> Array:
        """`noise` is the share of the doubtful part of the residuals that is taken to be real."""
        steps, coding, (mean, std, logits, _) = self._steps, self._steps.coding, self.predict(pairs)
        count, reach = len(self._pool), len(self._pool) / _POOLS
        rank = np.searchsorted(self._sizes, np.log(std).sum(axis=1))
        rank = np.minimum(rank // reach, _POOLS - 1) + rng.random(len(obs))
        z = self._pool[np.minimum((rank * reach).astype(int), count - 1)]
        change = mean + std * z * (self.surely_noise + noise * (1 - self.surely_noise))
        numbers = obs[:, coding.numbers] + steps.change_scale.from_unit(change)
        after = obs.copy()
        after[:, coding.numbers] = np.clip(
            np.where(coding.is_whole, numbers.round(), numbers), *steps.bounds
        )
        for (entry, values), each in zip(coding.values.items(), logits, strict=True):
            after[:, entry] = values[drawn(each, rng)]
        return after
