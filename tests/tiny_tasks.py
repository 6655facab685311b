"""Tasks with rich observations whose returns are known in closed form."""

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
