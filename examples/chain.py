"""COP-TD against TD and ETD on the chain, with a rendered rollout."""

import gymnasium as gym

import coptd_gym as cg
from coptd_gym import cli

BEHAVIOR, TARGET = [0.51, 0.49], [0.49, 0.51]


def main(steps: int = 1_000_000, frames: int = 100) -> dict[str, float]:
    env = gym.make("coptd_gym/Chain-v0")
    log = cg.collect(env, BEHAVIOR, steps, seed=0).for_target(TARGET)

    # With one feature, each agent's answer is an average over states. Only COP-TD takes it over
    # the states that the target would visit.
    agents = {
        "COP-TD": cg.COPTD(cg.Constant(), ratio_features=cg.OneHot(100)),
        "ETD": cg.ETD(cg.Constant()),
        "TD": cg.TD(cg.Constant()),
    }
    values = {"on-policy": float(cg.exact.td_fixed_point(env, TARGET, cg.Constant())[0])}
    for name, agent in agents.items():
        agent.update_many(log)
        values[name] = agent.value(0)
    print(*(f"{name:10}{value:6.1f}" for name, value in values.items()), sep="\n")

    options = f"--steps {steps // 5} --every {steps // 5 // frames} --seed 0 --out rollout.gif"
    cli.main(["render", "envs/chain100_constant.toml", *options.split()])
    return values


if __name__ == "__main__":
    main()
