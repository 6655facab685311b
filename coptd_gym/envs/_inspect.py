"""What can be known about an environment without stepping it."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from coptd_gym.envs._finite import FiniteMDP
from coptd_gym.envs._outcomes import Outcomes

Env = gym.Env[Any, Any]

# What gym.make adds. These change no observation, action or reward.
_TRANSPARENT = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
_TOY_TEXT = ("FrozenLakeEnv", "CliffWalkingEnv", "TaxiEnv")


def make_env(env_id: str, **options: Any) -> Env:
    """`gym.make`, with a wrong id or option as a ValueError."""
    try:
        return gym.make(env_id, **options)
    except (gym.error.Error, TypeError, ModuleNotFoundError) as error:
        raise ValueError(f"Cannot make the environment {env_id!r}: {error}") from error


def layers(env: Env) -> Iterator[Env]:
    """The wrappers around an environment, outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def declared_limit(env: Env) -> int | None:
    limits = [
        each._max_episode_steps for each in layers(env) if isinstance(each, wrappers.TimeLimit)
    ]
    return min(limits, default=None)


def resets_itself(env: Env) -> bool:
    return any(isinstance(each, wrappers.Autoreset) for each in layers(env))


def has_table(env: Env) -> bool:
    """Whether it has a `P` table. Taxi's fickle passenger is outside its table."""
    base = env.unwrapped
    has_both = (
        hasattr(base, "initial_state_distrib") and hasattr(base, "P")
        if not isinstance(base, FiniteMDP)
        else True
    )
    return has_both and not getattr(base, "fickle_passenger", False)


def outcomes_of(env: Env) -> Outcomes:
    base: Any = env.unwrapped
    return base._outcomes if isinstance(base, FiniteMDP) else Outcomes.from_table(base.P)


def follows_table(env: Env) -> bool:
    """Whether the table is all there is to it, so that stepping it can be skipped."""
    base = env.unwrapped
    kind = type(base)
    ours = kind.step is FiniteMDP.step and kind.reset is FiniteMDP.reset
    theirs = kind.__module__.startswith("gymnasium.envs.toy_text") and kind.__name__ in _TOY_TEXT
    patched = any({"step", "reset"} & set(vars(each)) for each in (*layers(env), base))
    plain = all(type(each) in _TRANSPARENT for each in layers(env)) and not patched
    return (ours or theirs) and plain and has_table(env) and base.render_mode != "human"
