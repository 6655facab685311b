"""A problem: an environment, two policies, features and a discount."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import gymnasium as gym
from numpy.typing import ArrayLike

from coptd_gym._core import checks, storage
from coptd_gym._core.checks import Array
from coptd_gym.envs.inspection import Env, creator_of, make_env
from coptd_gym.experiments.problems.files import check_keys, keywords_of, located, read_toml
from coptd_gym.experiments.problems.specs import FeatureBuilder, build_policy
from coptd_gym.experiments.problems.user_code import module_named
from coptd_gym.features.base import Features
from coptd_gym.logs.collecting import collect
from coptd_gym.logs.transitions import Transitions
from coptd_gym.policies.kinds.base import PolicyLike

_SAMPLE_STEPS = 20_000
_SAMPLE_SEED = 2**31  # apart from the seeds of runs, so that all share the same features
_ERRORS = ("value", "ratio")


FeatureSpec: TypeAlias = str | dict[str, Any] | Features | ArrayLike


@dataclasses.dataclass(frozen=True)
class Problem:
    """A problem file's content.

    >>> Problem("coptd_gym/Chain-v0", "0.51,0.49", "0.49,0.51").build_features("one-hot").n_features
    100

    Args:
        env: A Gymnasium id. `module:Id-v0` imports the module first.
        behavior: A policy, or any form that the command line takes.
        target: The target, in the same forms.
        env_options: Keywords for the environment.
        max_episode_steps: Replaces its time limit; −1 lifts it.
        features: A name from `coptd list`, a dict with its `kind`, or `module:attribute`.
        ratio_features: The same; by default, `features`.
        gamma: The discount.
        steps: The length of each run.
        theta0: The agents' first weights.
        error: What a sweep scores: "value" or "ratio".
        name: The name to show in titles and tables.
        path: The file, beside which others are looked for.

    Raises:
        ValueError: If a setting is out of range.
    """

    env: str
    behavior: PolicyLike | None = None
    target: PolicyLike | None = None
    env_options: dict[str, Any] = dataclasses.field(default_factory=dict)
    max_episode_steps: int | None = None
    features: FeatureSpec = "default"
    ratio_features: FeatureSpec | None = None
    gamma: float = 0.99
    steps: int = 100_000
    theta0: ArrayLike | None = None
    error: Literal["value", "ratio"] = "value"
    name: str = ""
    path: Path | None = None

    def __post_init__(self) -> None:
        try:
            if not isinstance(self.env, str) or not isinstance(self.env_options, dict):
                raise ValueError("env must be a Gymnasium id, and env_options a table.")
            object.__setattr__(self, "gamma", checks.number("gamma", self.gamma, 0, 1))
            object.__setattr__(self, "steps", checks.integer("steps", self.steps))
            object.__setattr__(
                self, "error", checks.choice("error", str(self.error).lower(), _ERRORS)
            )
            if self.max_episode_steps not in (None, -1):
                checks.integer("max_episode_steps, unless -1,", self.max_episode_steps)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}" if self.path else str(error)) from None
        object.__setattr__(self, "name", str(self.name) or self.env)

    @classmethod
    def from_file(cls, path: storage.PathLike) -> Self:
        """Read a TOML file, or the shipped example of that name.

        >>> Problem.from_file("envs/frozen_lake.toml").env
        'FrozenLake-v1'

        Args:
            path: The file, or a name from `coptd list`.

        Raises:
            ValueError: If a key is missing or unknown.
        """
        path = located(path)
        keys = [field.name for field in dataclasses.fields(cls) if field.name != "path"]
        content = read_toml(path, keys)
        for key in ("env", "behavior", "target"):
            if key not in content:
                raise ValueError(f"{path}: the key {key!r} is missing. Add it.")
        return cls(**{"name": path.stem, **content}, path=path.absolute())

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path.cwd()

    def _where(self, key: str) -> str:
        return f"{self.path}, {key}" if self.path else key

    def make_env(self, render_mode: str | None = None) -> Env:
        """A new environment.

        >>> Problem.from_file("envs/frozen_lake.toml").make_env().action_space
        Discrete(4)

        Args:
            render_mode: As for `gymnasium.make`.
        """
        options = dict(self.env_options)
        if ":" in self.env:  # Gymnasium would not look in the problem's folder
            with contextlib.suppress(ImportError):
                module_named(self.env.partition(":")[0], self.folder)
        creator = creator_of(gym.registry.get(self.env))
        if creator is not None and (valid := keywords_of(creator)) is not None:
            check_keys(self._where("env_options"), options, valid)
        if render_mode:
            options["render_mode"] = render_mode
        return make_env(self.env, max_episode_steps=self.max_episode_steps, **options)

    def policy(self, role: str) -> PolicyLike:
        """One of the problem's two policies.

        >>> target = Problem.from_file("envs/frozen_lake.toml").policy("target")

        Args:
            role: "behavior" or "target".

        Raises:
            ValueError: If the problem has no such policy.
        """
        spec = getattr(self, checks.choice("role", role, ("behavior", "target")))
        if spec is None:
            raise ValueError(f"The {role} policy is missing. Give --{role}, such as uniform.")
        return build_policy(spec, self._where(role), self.folder)

    def collect(self, seed: int | None) -> Transitions:
        """One run of the behavior, with ρ for the target.

        >>> len(Problem("FrozenLake-v1", "uniform", "0.1,0.4,0.4,0.1", steps=500).collect(seed=0))
        500

        Args:
            seed: The seed of the environment and the behavior.
        """
        behavior = self.policy("behavior")
        return self.run_policy(behavior, self.steps, seed).for_target(
            self.policy("target"), behavior
        )

    def run_policy(self, policy: Any, steps: int, seed: int | None) -> Transitions:
        """Internal. The steps of one run of any policy."""
        with contextlib.closing(self.make_env()) as env:
            return collect(env, policy, steps, seed)

    def build_features(self, spec: FeatureSpec) -> Features:
        """The features that a name or table stands for. Equal ones are built once.

        >>> Problem.from_file("envs/frozen_lake.toml").build_features("constant").n_features
        1

        Args:
            spec: A value as it stands under `features` in a problem file.

        Raises:
            ValueError: For an unknown name or key.
        """
        if repr(spec) not in self.built_features:
            with self.make_env() as env:
                builder = FeatureBuilder(env.observation_space, lambda: self._sample, self.folder)
            self.built_features[repr(spec)] = builder.build(spec, self._where("features"))
        return self.built_features[repr(spec)]

    @functools.cached_property
    def built_features(self) -> dict[str, Features]:
        return {}

    @functools.cached_property
    def _sample(self) -> Array:
        return self.run_policy(self.policy("behavior"), _SAMPLE_STEPS, _SAMPLE_SEED).obs

    def content(self) -> dict[str, Any]:
        """Internal. Everything that results depend on."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in ("name", "path")}
