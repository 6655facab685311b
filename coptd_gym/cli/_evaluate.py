"""`coptd evaluate`."""

from typing import Annotated, Any

from typer import Argument, Option

from coptd_gym import evaluation
from coptd_gym.cli import _options as options
from coptd_gym.cli import _output
from coptd_gym.experiments import FeatureBuilder, Problem
from coptd_gym.logs import Transitions
from coptd_gym.sources import from_minari, is_local_dataset


def evaluate(
    source: Annotated[
        str,
        Argument(
            help="A Gymnasium id, a problem file (.toml), a saved log (.npz) or minari:DATASET_ID."
        ),
    ],
    behavior: options.Behavior = None,
    target: Annotated[
        list[str] | None,
        Option(help="The policy to evaluate, in the same forms; repeat it to compare."),
    ] = None,
    features: Annotated[
        str | None,
        Option(help="By default they are picked from the data, whatever a problem file says."),
    ] = None,
    gamma: options.Gamma = None,
    steps: options.Steps = None,
    seed: options.Seed = None,
    env_options: options.EnvOptions = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Say how good the target is, with an interval."""
    options.check_picture_path(plot)
    with _output.working("evaluating"):
        specs: list[Any] = target or [None]  # None stands for the problem file's own
        given = {"behavior": behavior, "gamma": gamma, "steps": steps}
        problems = {
            str(each): options.problem_from(source, env_options, target=each, **given)
            for each in specs
        }
        targets = {name: each.policy("target") for name, each in problems.items()}
        problem, log = next(iter(problems.values())), _saved_log(source)
        if log is None:
            with problem.make_env() as env:
                built = None if features is None else problem.build_features(features)
                results = evaluation.compare(
                    env,
                    targets,
                    problem.policy("behavior"),
                    gamma=problem.gamma,
                    steps=problem.steps,
                    features=built,
                    seed=seed,
                )
        else:
            known = None if behavior is None else problem.policy("behavior")
            results = evaluation.compare(
                log,
                targets,
                known,
                gamma=problem.gamma,
                features=_log_features(log, features, problem),
            )
        result: Any = results if len(results) > 1 else results[results.ranking[0]]
        if plot is not None:
            result.plot(plot)
    _output.show(result.to_dict(), result._table(), as_json)


def _saved_log(source: str) -> Transitions | None:
    if source.lower().endswith(".npz"):
        return Transitions.load(source)
    if source.startswith("minari:") or is_local_dataset(source):
        return from_minari(source.removeprefix("minari:"))
    return None


def _log_features(log: Transitions, spec: str | None, problem: Problem) -> Any:
    if spec is None:
        return None
    if log.observation_space is None:
        raise ValueError("This log does not record its observation space. Leave --features out.")
    return FeatureBuilder(log.observation_space, lambda: log.obs, problem._folder).build(
        spec, "--features"
    )
