"""DQN in a loop of one's own, with a curve in TensorBoard and the best checkpoint saved.

It needs PyTorch and TensorBoard. No episode is spent on evaluation.
"""

import copy

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import coptd_gym as cg

WIDTH, CHECKPOINTS, GAMMA = 8, 8, 0.99


def main(steps: int = 120_000) -> cg.Comparison:
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2))
    frozen, optimizer = copy.deepcopy(net), torch.optim.Adam(net.parameters(), 1e-3)
    mode = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
    envs = cg.VectorOffPolicyEvaluationWrapper(
        gym.make_vec("CartPole-v1", WIDTH, "sync", vector_kwargs=mode),
        behavior=cg.EpsilonGreedy(net, 1.0),
        target=cg.EpsilonGreedy(net, 0.0),
    )
    writer, rng, replay, snapshots = SummaryWriter(), np.random.default_rng(0), [], {}
    obs, _ = envs.reset(seed=0)
    for step in range(WIDTH, steps + 1, WIDTH):
        envs.behavior = cg.EpsilonGreedy(net, max(0.1, 1 - 2 * step / steps))
        action = envs.sample_action()
        after, reward, terminated, _, info = envs.step(action)
        # A step that only resets a sub-environment is no transition.
        rows = np.flatnonzero(info["_ope"])
        replay += [(obs[i], action[i], reward[i], after[i], not terminated[i]) for i in rows]
        obs = after

        batch = [replay[i] for i in rng.integers(len(replay), size=128)]
        s, a, r, s2, goes_on = (torch.tensor(np.array(each)) for each in zip(*batch, strict=True))
        wanted = r + GAMMA * goes_on * frozen(s2).max(1).values.detach()
        optimizer.zero_grad()
        nn.functional.smooth_l1_loss(net(s)[range(len(a)), a], wanted.float()).backward()
        optimizer.step()
        if step % (100 * WIDTH) == 0:
            frozen.load_state_dict(net.state_dict())

        if step % (steps // CHECKPOINTS) < WIDTH:
            snapshots[str(step)] = copy.deepcopy(net)
            report = envs.estimate(wait=False)  # It is the latest that has finished.
            for name, number in report.metrics().items():
                writer.add_scalar(name, number, report.steps)

    # All that the run has seen now speaks for the early checkpoints too.
    results = envs.compare({name: cg.EpsilonGreedy(each, 0.0) for name, each in snapshots.items()})
    torch.save(snapshots[results.ranking[0]].state_dict(), "best_model.pt")
    print(results)
    writer.close()
    envs.close()
    return results


if __name__ == "__main__":
    main()
