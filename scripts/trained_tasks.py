"""Tasks on which the accuracy script trains its own policies, with Stable-Baselines3."""

import dataclasses
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import coptd_gym as cg
from coptd_gym.integrations.sb3 import SB3Policy

GAMMA, STEPS = 0.99, 100_000
_TRUTH_SEED, _WIDTH = 10**6, 16


@dataclasses.dataclass(frozen=True)
class Task:
    """Each policy is the trained one with noise: ε for discrete actions, else a Gaussian's std."""

    env: str
    algorithm: str
    training_steps: int
    behavior: float
    targets: tuple[float, ...]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    is_large: bool = False
    truth_steps: int = 250_000

    def model(self, folder: Path) -> Any:
        import stable_baselines3
        import torch
        from stable_baselines3.common.env_util import make_vec_env

        torch.set_num_threads(1)
        kind, path = getattr(stable_baselines3, self.algorithm), folder / f"{self.env}.zip"
        if not path.exists():
            envs = make_vec_env(self.env, 8 if self.algorithm == "PPO" else 1, seed=0)
            kind("MlpPolicy", envs, seed=0, **self.options).learn(self.training_steps).save(path)
        return kind.load(path, device="cpu")

    def policy(self, model: Any, noise: float) -> Any:
        if isinstance(model.action_space, gym.spaces.Discrete):
            return SB3Policy(model, greedy=True, epsilon=noise)

        def mean(obs: Any) -> Any:
            return model.predict(obs, deterministic=True)[0]

        return cg.Gaussian(mean, noise) if noise else cg.Deterministic(mean)

    def run(self, policy: Any, steps: int, seed: int, **options: Any) -> cg.Transitions:
        return cg.collect(gym.make_vec(self.env, _WIDTH, "sync", **options), policy, steps, seed)

    def log(self, folder: Path, seed: int) -> cg.Transitions:
        path = folder / f"{self.env}-{seed}.npz"
        if not path.exists():
            self.run(self.policy(self.model(folder), self.behavior), STEPS, seed * _WIDTH).save(
                path
            )
        return cg.Transitions.load(path)

    def truth(self, model: Any, noise: float) -> dict[str, list[float]]:
        """On-policy Monte Carlo: each return's mean and standard error.

        The discounted one runs past the time limit, so episodes get until it has faded.
        """
        limit = gym.spec(self.env).max_episode_steps or 0
        log = self.run(
            self.policy(model, noise),
            self.truth_steps,
            _TRUTH_SEED,
            max_episode_steps=max(limit, 600),
        )
        ends, episodes = log.terminated | log.truncated, []
        for rows in (log.stream == stream for stream in range(_WIDTH)):
            episodes += np.split(log.reward[rows], np.flatnonzero(ends[rows]) + 1)[:-1]
        returns = {
            "episode_return": [each[:limit].sum() for each in episodes],
            "discounted_return": [each @ GAMMA ** np.arange(len(each)) for each in episodes],
        }
        return {
            name: [np.mean(each), np.std(each) / len(each) ** 0.5] for name, each in returns.items()
        }


_PPO = {"n_steps": 256, "batch_size": 256, "learning_rate": 1e-3}
_SAC = {"learning_rate": 2e-3, "batch_size": 128, "policy_kwargs": {"net_arch": [64, 64]}}
TASKS = [
    Task("CartPole-v1", "PPO", 30_000, 0.9, (0.7, 0.5), _PPO, truth_steps=2_000_000),
    Task("Acrobot-v1", "PPO", 60_000, 0.5, (0.2, 0.0), _PPO),
    Task("Pendulum-v1", "SAC", 7000, 1.5, (0.7, 0.0), _SAC, truth_steps=1_500_000),
    Task("Hopper-v5", "PPO", 120_000, 0.4, (0.2, 0.0), _PPO, is_large=True),
    Task("LunarLander-v3", "PPO", 200_000, 0.3, (0.1, 0.0), _PPO, is_large=True),
]


def fitted_q(log: cg.Transitions, model: Any, steps: int) -> float:
    """The greedy policy's discounted return by d3rlpy's fitted Q evaluation, with its defaults."""
    import d3rlpy

    log = log[np.argsort(log.stream, kind="stable")]
    is_discrete = isinstance(log.action_space, gym.spaces.Discrete)
    cuts = (log.truncated | np.append(np.diff(log.stream) != 0, True)) & ~log.terminated
    data = d3rlpy.dataset.MDPDataset(
        log.obs.astype(np.float32), log.action, log.reward, log.terminated, cuts
    )
    algorithm = (d3rlpy.algos.DQNConfig() if is_discrete else d3rlpy.algos.DDPGConfig()).create(
        "cpu:0"
    )
    algorithm.build_with_dataset(data)

    def act(obs: Any) -> Any:
        return obs.new_tensor(model.predict(obs.numpy(), deterministic=True)[0]).to(
            int if is_discrete else obs.dtype
        )

    algorithm.impl.inner_predict_best_action = act  # it asks its own algorithms only
    kind = d3rlpy.ope.DiscreteFQE if is_discrete else d3rlpy.ope.FQE
    estimator = kind(algorithm, d3rlpy.ope.FQEConfig(gamma=GAMMA), "cpu:0")
    estimator.fit(
        data, steps, steps, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False
    )
    starts = log.obs[log.first].astype(np.float32)
    return float(
        estimator.predict_value(starts, model.predict(starts, deterministic=True)[0]).mean()
    )
