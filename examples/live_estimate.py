"""Watch a candidate's estimate inside a CleanRL-style training loop. Needs PyTorch."""

import gymnasium as gym
import torch
from torch.distributions import Categorical

import coptd_gym as cg

CANDIDATE = [0.1, 0.4, 0.4, 0.1]  # mostly down and right


def main(updates: int = 200, num_envs: int = 8, num_steps: int = 32) -> cg.Report:
    torch.manual_seed(0)
    actor = torch.nn.Embedding.from_pretrained(torch.zeros(16, 4), freeze=False)
    optimizer = torch.optim.Adam(actor.parameters(), lr=0.01)
    lakes = gym.make_vec("FrozenLake-v1", num_envs, "sync")
    envs = cg.VectorOffPolicyEvaluationWrapper(lakes, target=CANDIDATE)

    obs, _ = envs.reset(seed=0)
    for update in range(1, updates + 1):
        loss = trace = torch.zeros(num_envs)
        for _ in range(num_steps):
            policy = Categorical(logits=actor(torch.as_tensor(obs)))
            action = policy.sample()
            log_prob = policy.log_prob(action)
            # The one change to the loop: say how likely each action was.
            obs, reward, terminated, truncated, _ = envs.step(
                action.numpy(), behavior_prob=log_prob.detach().exp().numpy()
            )
            trace = trace + log_prob
            loss = loss - torch.as_tensor(reward) * trace
            trace = trace * torch.as_tensor(~(terminated | truncated))
        optimizer.zero_grad()
        loss.mean().backward()
        optimizer.step()
        if update % 20 == 0:
            print(f"update {update}: {envs.estimate().discounted_return}")
    return envs.estimate()


if __name__ == "__main__":
    main()
