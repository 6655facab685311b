"""Choose among Stable-Baselines3 checkpoints from one log. Needs the extra `sb3`."""

from stable_baselines3 import PPO

import coptd_gym as cg


def main(training_steps: int = 4096, logged_steps: int = 50_000) -> cg.Comparison:
    model, checkpoints = PPO("MlpPolicy", "CartPole-v1", n_steps=1024, seed=0), {}
    for _ in range(3):
        model.learn(training_steps, reset_num_timesteps=False)
        model.save(path := f"cartpole_{model.num_timesteps}.zip")
        checkpoints[path] = PPO.load(path)

    # What runs now: the middle checkpoint, with some random actions so that the log covers others.
    running = cg.SB3Policy(list(checkpoints.values())[1], epsilon=0.3)
    log = cg.collect("CartPole-v1", running, logged_steps, seed=0)

    results = cg.compare(log, checkpoints, running, by="episode_return")
    print(results)
    results.to_html("checkpoints.html")
    return results


if __name__ == "__main__":
    main()
