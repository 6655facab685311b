"""Train the two networks of `coptd_gym.demo`, and write their weights. Needs the extra `sb3`."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC

WEIGHTS = Path(__file__).resolve().parent.parent / "coptd_gym" / "demo" / "pendulum.npz"


def main() -> None:
    torch.set_num_threads(1)
    options: dict[str, Any] = {"learning_rate": 2e-3, "policy_kwargs": {"net_arch": [64, 64]}}
    model = SAC("MlpPolicy", "Pendulum-v1", batch_size=128, seed=0, **options)
    saved = dict[str, Any]()
    for name, steps in (("old", 5000), ("new", 4000)):
        actor: Any = model.learn(steps, reset_num_timesteps=False).actor
        for depth, layer in enumerate((actor.latent_pi[0], actor.latent_pi[2], actor.mu)):
            saved[f"{name}_{depth}"] = torch.vstack([layer.weight.T, layer.bias]).detach().numpy()
    np.savez(WEIGHTS, **saved)


if __name__ == "__main__":
    main()
