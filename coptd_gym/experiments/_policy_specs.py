"""Policies as they are written in files and on the command line."""

from pathlib import Path
from typing import Any

import numpy as np

from coptd_gym import policies
from coptd_gym.experiments import _files
from coptd_gym.policies import SB3Policy, load_model

_KINDS: dict[str, Any] = {
    "epsilon-greedy": policies.EpsilonGreedy,
    "boltzmann": policies.Boltzmann,
    "gaussian": policies.Gaussian,
    "masked": policies.Masked,
    "sb3": SB3Policy,
}


def build_policy(spec: Any, where: str, folder: Path) -> Any:
    if isinstance(spec, dict):
        _files.check_keys(f"{where}, kind", [str(spec.get("kind", ""))], _KINDS)
        options = {
            key: build_policy(part, where, folder) for key, part in spec.items() if key != "kind"
        }
        return _files.call(where, _KINDS[spec["kind"]], **options)
    if not isinstance(spec, str):
        return spec
    text = spec.strip()
    if text == "uniform":
        return policies.Uniform()
    if text.endswith(".npy"):
        try:
            return np.load(folder / text, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{where}: {text} is not a table that numpy.save wrote.") from error
    if text.endswith(".zip"):
        return load_model(folder / text)
    if text.endswith(".zip:greedy"):
        return SB3Policy(load_model(folder / text.removesuffix(":greedy")), greedy=True)
    if _files.is_reference(text):
        return _files.resolve(text, folder)
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{where}: cannot read the policy {spec!r}. Give uniform, probabilities such as "
            "0.49,0.51, a .npy table, a Stable-Baselines3 .zip, or module:attribute."
        ) from None
