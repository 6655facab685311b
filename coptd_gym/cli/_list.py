"""`coptd list`."""

import gymnasium as gym

from coptd_gym._tables import Table
from coptd_gym.cli import _options as options
from coptd_gym.cli import _output
from coptd_gym.experiments import _agent_spec, _feature_specs


def list_all(as_json: options.AsJson = False) -> None:
    """List our environments, agents and features."""
    environments = {
        name: gym.envs.registration.load_env_creator(str(spec.entry_point))
        for name, spec in gym.registry.items()
        if spec.namespace == "coptd_gym"
    }
    listed = {
        "environments": {name: _first_line(kind) for name, kind in environments.items()},
        "agents": {name: _first_line(kind) for name, kind in _agent_spec.KINDS.items()},
        "features": _feature_specs.KINDS,
    }
    rows = [
        [kind, name, text] for kind, entries in listed.items() for name, text in entries.items()
    ]
    _output.show(
        listed, Table("Any other Gymnasium id works too.", ["", "name", ""], rows), as_json
    )


def _first_line(kind: object) -> str:
    return (kind.__doc__ or "").partition("\n")[0]
