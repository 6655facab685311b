"""Whatever `evaluate` is given as its source, as a log."""

from typing import Any

import gymnasium as gym

from coptd_gym.envs import make_env
from coptd_gym.logs import Transitions
from coptd_gym.policies import pair_up
from coptd_gym.sources._collect import collect
from coptd_gym.sources._minari import from_minari


def as_log(
    source: Any, targets: list[Any], behavior: Any, steps: int, seed: int | None
) -> Transitions:
    if isinstance(source, Transitions):
        return source
    if type(source).__module__.startswith("minari."):
        return from_minari(source)
    if isinstance(source, str):
        with make_env(source) as env:
            return as_log(env, targets, behavior, steps, seed)
    if not isinstance(source, gym.Env):
        raise ValueError(
            "source must be a single environment, its id, Transitions or a Minari dataset, got "
            f"{source!r:.80}."
        )
    for target in targets:  # a bad one should not wait for the data
        pair_up(behavior, target, source.observation_space, source.action_space)
    return collect(source, behavior, steps, seed)
