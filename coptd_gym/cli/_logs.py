"""Logs as the command line names them."""

from pathlib import Path
from typing import Any

from coptd_gym import _checks
from coptd_gym.logs import FORMATS, ROLES, Transitions, read_with_roles, settled
from coptd_gym.sources import from_minari, is_local_dataset


def log_named(
    source: str, columns: list[str] | None, time_limit: int | None
) -> tuple[Transitions, dict[str, Any]] | None:
    """The log and its columns by role, or None if `source` names none."""
    suffix = Path(source).suffix.lower()
    if suffix in FORMATS or (Path(source).is_file() and suffix != ".toml"):
        return read_with_roles(source, _roles(columns or []), time_limit)
    if columns:
        raise ValueError(f"--column is for a table, and {source} is none. Drop it.")
    has_prefix = source.lower().startswith("minari:")
    if has_prefix or is_local_dataset(source):
        log = from_minari(source.partition(":")[2] if has_prefix else source)
        log.time_limit = time_limit or log.time_limit
        return settled(log), {}
    return None


def _roles(columns: list[str]) -> dict[str, Any]:
    found: dict[str, list[str]] = {}
    for text in columns:
        role, equals, names = text.partition("=")
        role = role.strip().lower().replace("-", "_")
        if not equals or role not in ROLES:
            raise ValueError(
                f"--column takes ROLE=NAME, such as reward=Score; got {text!r}. Did you mean "
                f"{_checks.nearest(role, ROLES)}=?"
            )
        # Commas part several columns only where there can be several.
        found.setdefault(role, []).extend(
            map(
                str.strip,
                names.split(",") if role in ("obs", "next_obs", "action", "episode") else [names],
            )
        )
    constants = {"true": True, "false": False}
    return {
        role: names if len(names) > 1 else constants.get(names[0].lower(), names[0])
        for role, names in found.items()
    }
