"""`coptd list`."""

import gymnasium as gym

from coptd_gym._core.tables import Table
from coptd_gym.cli import options
from coptd_gym.cli.options import show
from coptd_gym.envs.inspection import creator_of
from coptd_gym.experiments.problems.agent_spec import AGENT_KINDS
from coptd_gym.experiments.problems.files import shipped_files
from coptd_gym.experiments.problems.specs import FEATURE_KINDS


def list_all(as_json: options.AsJson = False) -> None:
    """List our environments, agents, features and example files."""
    environments = {
        name: creator_of(spec)
        for name, spec in gym.registry.items()
        if spec.namespace == "coptd_gym"
    }
    listed = {
        "environments": {name: _first_line(kind) for name, kind in environments.items()},
        "agents": {name: _first_line(kind) for name, kind in AGENT_KINDS.items()},
        "features": FEATURE_KINDS,
        "files": {
            name: path.read_text("utf-8").partition("\n")[0].lstrip("# ")
            for name, path in shipped_files().items()
        },
    }
    rows = [
        [kind, name, text] for kind, entries in listed.items() for name, text in entries.items()
    ]
    show(
        listed,
        Table(
            "Any other Gymnasium id works too. The files can be named from any folder.",
            ["", "name", ""],
            rows,
        ),
        as_json,
    )


def _first_line(kind: object) -> str:
    return (kind.__doc__ or "").partition("\n")[0]
