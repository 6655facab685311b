"""Minari datasets as logs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coptd_gym import _checks
from coptd_gym._checks import Array
from coptd_gym.logs import Transitions


def from_minari(dataset: Any) -> Transitions:
    """The steps of a Minari dataset, or of the local one with this id.

    If the episodes' infos hold `behavior_prob`, or the `ope` entry that our wrapper adds, the log
    gets those probabilities.
    """
    minari = _checks.import_extra("minari", "minari")
    if isinstance(dataset, str):
        dataset = minari.load_dataset(dataset)
    limit = getattr(dataset.spec.env_spec, "max_episode_steps", None)
    episodes = [
        _columns(episode, limit) for episode in dataset.iterate_episodes() if len(episode.rewards)
    ]
    if not episodes:
        raise ValueError("The Minari dataset is empty. Give at least one episode.")
    names = set.intersection(*map(set, episodes))
    columns: Any = {name: np.concatenate([each[name] for each in episodes]) for name in names}
    spaces = {"observation_space": dataset.observation_space, "action_space": dataset.action_space}
    return Transitions(**columns, **spaces, time_limit=limit)


def is_local_dataset(name: str) -> bool:
    """Whether Minari has a dataset of this id on disk. It need not be installed to tell."""
    root = os.environ.get("MINARI_DATASETS_PATH", Path.home() / ".minari" / "datasets")
    return Path(root, name, "data").is_dir()


def _columns(episode: Any, limit: int | None) -> dict[str, Array]:
    observations, steps = _flat(episode.observations), len(episode.rewards)
    truncated = np.array(episode.truncations, bool)
    # Minari also flags an episode that was cut because the collection stopped.
    truncated[-1] &= limit is None or steps >= limit
    columns = {
        "obs": observations[:-1],
        "action": episode.actions,
        "reward": episode.rewards,
        "next_obs": observations[1:],
        "terminated": episode.terminations,
        "truncated": truncated,
        "first": np.arange(steps) == 0,
    }
    infos = episode.infos or {}
    probs = infos.get("ope", infos).get("behavior_prob")
    if probs is not None:
        columns["behavior_prob"] = np.asarray(probs)[-steps:]  # the reset's info comes first
    return columns


def _flat(observations: Any) -> Array:
    """Minari keeps a tuple or dict of arrays; a log keeps one flat row for each step."""
    if isinstance(observations, Mapping):
        observations = tuple(observations[key] for key in sorted(observations))
    if isinstance(observations, tuple):
        return np.hstack([part.reshape(len(part), -1) for part in map(_flat, observations)])
    return np.asarray(observations)
