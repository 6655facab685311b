"""Train SAC on Pendulum, and keep its best checkpoint. Needs the extra `sb3`."""

from stable_baselines3 import SAC

import coptd_gym as cg
from coptd_gym.integrations.sb3 import OffPolicyEvaluationCallback


def main(steps: int = 12_000) -> cg.Comparison | None:
    callback = OffPolicyEvaluationCallback(
        every=steps // 4,
        wait=False,  # Another process evaluates while SAC learns.
        best_model_save_path="best",
        trials=4,  # These real episodes confirm the choice when learning ends.
    )
    model = SAC("MlpPolicy", "Pendulum-v1", 2e-3, policy_kwargs={"net_arch": [64, 64]}, seed=0)
    model.learn(steps, callback=callback)
    print(callback.checkpoints)
    print(SAC.load("best/best_model.zip").num_timesteps, "steps made the best checkpoint.")
    return callback.checkpoints


if __name__ == "__main__":
    main()
