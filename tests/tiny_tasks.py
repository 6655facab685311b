"""Tasks with rich observations whose returns are known in closed form."""

import collections
import itertools
import math
import string

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import coptd_gym as cg

SPACES = {
    "vector": spaces.Box(-np.inf, np.inf, (2,)),
    "image": spaces.Box(0, 255, (12, 12, 3), np.uint8),
    "channels first": spaces.Box(0, 255, (3, 12, 12), np.uint8),
    "planes": spaces.Box(0, 1, (8, 8, 2), bool),
    "text": spaces.Dict(
        hint=spaces.Text(30, charset=string.ascii_letters + " "), noise=spaces.Box(0, 1, (1,))
    ),
    "mask": spaces.Discrete(2),
}


class Lamp(gym.Env):
    """A lamp is on or off at random, and the action that names its state earns 1.

    With the form "mask" there is a third action, and half of the steps forbid the wrong one.
    """

    STEPS = 5

    def __init__(self, form):
        self.form, self.observation_space = form, SPACES[form]
        self.action_space = spaces.Discrete(3 if form == "mask" else 2)

    def _shown(self):
        rng = self.np_random
        on = self.is_on = int(rng.integers(2))
        if self.form == "mask":
            mask = np.ones(3, np.int8)
            mask[1 - on] = rng.integers(2)
            return on, {"action_mask": mask}
        if self.form == "text":
            return {
                "hint": f"the lamp is {('off', 'on')[on]}",
                "noise": rng.random(1, np.float32),
            }, {}
        if self.form == "vector":
            return (rng.normal(0, 0.1, 2) + on).astype(np.float32), {}
        if self.form == "planes":
            return np.dstack([rng.random((8, 8)) < 0.2, np.full((8, 8), bool(on))]), {}
        image = rng.integers(40, size=self.observation_space.shape, dtype=np.uint8)
        return image + np.uint8(200 * on), {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self._shown()

    def step(self, action):
        reward, self.time = float(action == self.is_on), self.time + 1
        obs, info = self._shown()
        return obs, reward, False, self.time == self.STEPS, info


def naming(form, skill):
    """A policy that names the lamp's state with the chance `skill`, and so earns that a step."""

    def policy(obs):
        if form == "text":
            on = obs["hint"].endswith("on")
        else:
            assert np.shape(obs) == SPACES[form].shape
            on = (
                obs[0, 0, 1]
                if form == "planes"
                else obs.mean() > (0.5 if form == "vector" else 100)
            )
        return [1 - skill, skill] if on else [skill, 1 - skill]

    return policy


class Cue(gym.Env):
    """The first observation shows a side, and naming it at the third step earns 1."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side, self.time = int(self.np_random.integers(2)), 0
        return self.side, {}

    def step(self, action):
        self.time += 1
        is_last = self.time == 3
        return min(1 + self.time, 3), float(is_last and action == self.side), is_last, False, {}


def remembering(skill):
    """A policy for `Cue` that earns `skill` in an episode."""

    def step(obs, side):
        side = obs if obs < 2 else side
        return [1 - skill, skill] if side else [skill, 1 - skill], side

    return cg.Recurrent(step, lambda: 0)


class Room(gym.Env):
    """A heated room. The observation is the temperature inside, the one outside and the time.

    The weather differs far more between days than the controllers do. `drift` changes the heater.
    """

    STEPS = 16
    observation_space = spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = spaces.Box(-10, 10, (1,), np.float64)

    def __init__(self, drift=0.0):
        self.power, self.resets = 0.5 + drift, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.resets += 1
        self.obs = np.array([self.np_random.normal(0, 0.3), self.np_random.normal(0, 2), 0.0])
        return self.obs.copy(), {}

    def step(self, action):
        (inside, outside, time), heat, rng = self.obs, float(action[0]), self.np_random
        inside += 0.2 * (outside - inside) + self.power * heat + rng.normal(0, 0.02)
        self.obs = np.array([inside, 0.98 * outside + rng.normal(0, 0.2), time + 1])
        reward = outside - inside**2
        return self.obs.copy(), reward, False, time + 1 == self.STEPS, {"energy": heat**2}


def thermostat(gain, noise=0.0):
    def act(obs):
        return -gain * obs[..., :1]

    return cg.Gaussian(act, noise) if noise else cg.Deterministic(act)


def room_days(gain, noise=0.0, power=0.5, steps=Room.STEPS, gamma=1.0, count=100_000):
    """Each day's return and energy, by plain NumPy. The same days serve every controller."""
    rng, total, energy = np.random.default_rng(0), 0.0, 0.0
    inside, outside = rng.normal(0, [[0.3], [2]], (2, count))
    outside -= outside.mean()
    for time in range(steps):
        heat = -gain * inside + noise * rng.normal(size=count)
        inside = inside + 0.2 * (outside - inside) + power * heat + rng.normal(0, 0.02, count)
        total, energy = total + gamma**time * (outside - inside**2), energy + heat**2
        outside = 0.98 * outside + rng.normal(0, 0.2, count)
    return total, energy


class Gamble(gym.Env):
    """Three bets. Action 1 wins 2 or, with the chance 0.3, loses 1. Action 0 wins 0.5 for sure.

    Each risky bet costs 1, and an episode with no loss is a success.
    """

    observation_space, action_space = spaces.Discrete(8), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.has_lost = 0, False
        return 0, {}

    def step(self, action):
        loses = self.np_random.random() < 0.3 and action == 1
        self.time, self.has_lost = self.time + 1, self.has_lost or loses
        info = {"cost": float(action)}
        if self.time == 3:
            info["is_success"] = not self.has_lost
        reward = 0.5 if action == 0 else -1.0 if loses else 2.0
        return 2 * self.time + int(self.has_lost), reward, self.time == 3, False, info


def gamble_truth(risky):
    """The exact figures of a policy that takes the risky bet with this chance."""
    step = {0.5: 1 - risky, 2.0: 0.7 * risky, -1.0: 0.3 * risky}
    chances = collections.Counter()
    for bets in itertools.product(step, repeat=3):
        chances[sum(bets)] += math.prod(step[each] for each in bets)
    returns, mass = np.transpose(sorted(chances.items()))
    worst = np.diff(np.minimum(np.cumsum(mass), 0.1), prepend=0)
    return {
        "return": returns @ mass,
        "cost": 3 * risky,
        "is_success": (1 - 0.3 * risky) ** 3,
        "below 1": mass[returns < 1].sum(),
        "cvar": returns @ worst / 0.1,
    }
