"""Policies as they are written in files and on the command line."""

from pathlib import Path
from typing import Any

import numpy as np

from coptd_gym import policies
from coptd_gym.experiments import _files, _references
from coptd_gym.policies import SB3Policy, load_model, statistics_beside


def _sb3_policy(model: Any, greedy: bool = False, epsilon: float | None = None) -> SB3Policy:
    if not isinstance(model, SB3Policy):
        return SB3Policy(model, greedy, epsilon)
    return SB3Policy(model.model, greedy or model.greedy, epsilon, vec_normalize=model._normalizer)


_KINDS: dict[str, Any] = {
    "epsilon-greedy": policies.EpsilonGreedy,
    "boltzmann": policies.Boltzmann,
    "gaussian": policies.Gaussian,
    "deterministic": policies.Deterministic,
    "masked": policies.Masked,
    "sb3": _sb3_policy,
}


def build_policy(spec: Any, where: str, folder: Path) -> Any:
    if isinstance(spec, dict):
        _files.check_keys(f"{where}, kind", [kind := str(spec.get("kind", "")).lower()], _KINDS)
        options = {
            key: build_policy(part, where, folder) for key, part in spec.items() if key != "kind"
        }
        return _files.call(where, _KINDS[kind], **options)
    if not isinstance(spec, str):
        return spec
    text = spec.strip()
    if text.lower() == "uniform":
        return policies.Uniform()
    if text.lower().endswith(".npy"):
        try:
            return np.load(folder / text, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{where}: {text} is not a table that numpy.save wrote.") from error
    if _references.is_data_file(text):
        name, greedy = _references.model_file(text)
        return SB3Policy(
            load_model(folder / name), greedy, vec_normalize=statistics_beside(folder / name)
        )
    if _references.is_reference(text):
        return _references.resolve(text, folder)
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{where}: cannot read the policy {spec!r}. Give uniform, probabilities such as "
            "0.49,0.51, a .npy table, a Stable-Baselines3 .zip, file.py:name or module:attribute."
        ) from None
