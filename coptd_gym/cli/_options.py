"""Options that several commands share, and turning them into a problem and agents."""

import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, BadParameter, Option

from coptd_gym import _checks, _storage
from coptd_gym.experiments import AgentSpec, Problem, is_reference, names_a_path

_POLICY = (
    "uniform, 0.49,0.51, a .npy table, an SB3 .zip or .zip:greedy, file.py:name or "
    "module:attribute. Models and code files are run."
)


def count(text: str) -> int:
    """A whole number, also as 1e5, 100_000 or 100,000."""
    try:
        return _checks.integer("It", float(re.sub(r",(?=\d{3}\b)", "", str(text))))
    except ValueError:
        raise BadParameter(f"{text!r} is no count of steps, such as 5000 or 1e5.") from None


Source = Annotated[str, Argument(help="A Gymnasium id, or a problem file (.toml).")]
Behavior = Annotated[str | None, Option(help=f"The policy that acts: {_POLICY}")]
Target = Annotated[str | None, Option(help="The policy to evaluate, in the same forms.")]
Features = Annotated[
    str | None, Option(help="Value features: see `coptd list`, or module:attribute.")
]
RatioFeatures = Annotated[str | None, Option(help="Ratio features; by default the value features.")]
Gamma = Annotated[float | None, Option(help="The discount. [default: 0.99]")]
Steps = Annotated[
    int | None, Option(parser=count, metavar="COUNT", help="Steps of the behavior. [default: 1e5]")
]
TimeLimit = Annotated[
    int | None, Option(parser=count, metavar="COUNT", help="The most steps in an episode.")
]
Columns = Annotated[
    list[str] | None,
    Option("--column", help="ROLE=NAME, such as reward=Score or obs=Age,Dose; may repeat."),
]
Seed = Annotated[int | None, Option(min=0, help="One seed gives one result.")]
EnvOptions = Annotated[
    list[str] | None, Option("--env-option", help="KEY=VALUE for the environment; may repeat.")
]
Agents = Annotated[
    list[str] | None,
    Option(
        "--agent",
        "--agents",
        help="Names from `coptd list`, agent files or module:attribute; may repeat.",
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Plot = Annotated[Path | None, Option(help="Save a picture to this file.")]


def problem_from(source: str, env_options: list[str] | None, **given: Any) -> Problem:
    """The problem that a file or an id names, with the options that were given on top."""
    problem = Problem.from_file(source) if source.lower().endswith(".toml") else Problem(source)
    changes = {name: _anchored(value) for name, value in given.items() if value is not None}
    options = problem.env_options | dict(map(_key_and_value, env_options or []))
    limit = options.pop("max_episode_steps", problem.max_episode_steps)
    return dataclasses.replace(
        problem, env_options=options, **{"max_episode_steps": limit} | changes
    )


def _anchored(value: Any) -> Any:
    """A file named on the command line is found from here, not from the problem file."""
    return str(Path(value).absolute()) if names_a_path(value) else value


def _key_and_value(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--env-option takes KEY=VALUE, such as n_states=20; got {text!r}.")
    try:
        literal = value.lower() if value.lower() in ("true", "false") else value
        return key, tomllib.loads(f"value = {literal}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def agent_spec(name: str) -> AgentSpec:
    if name.lower().endswith(".toml"):
        return AgentSpec.from_file(name)
    return AgentSpec(name, name=name if is_reference(name) else "")


def agents_for(problem: Problem, names: list[str]) -> dict[str, Any]:
    specs = [agent_spec(name.strip()) for listed in names for name in listed.split(",")]
    if len({spec.name for spec in specs}) < len(specs):
        raise ValueError(f"Two agents share a name: {[spec.name for spec in specs]}. Drop one.")
    return {spec.name: spec.build(problem) for spec in specs}


def seed_or_random(seed: int | None) -> int:
    """A drawn seed is reported, so that any run can be repeated."""
    return int(np.random.default_rng().integers(2**31)) if seed is None else seed


def check_output(
    path: Path | None, suffixes: tuple[str, ...] = (".png", ".pdf", ".svg", ".jpg")
) -> None:
    """Refuse now what would only fail after the work is done."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise BadParameter(f"Cannot write {path}. Name a {' or '.join(suffixes)} file.")
    try:
        _storage.check_writable(path)
    except OSError as error:
        raise BadParameter(str(error)) from None
