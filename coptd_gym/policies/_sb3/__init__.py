"""Stable-Baselines3 models as policies. PyTorch is imported only when one is used."""

from coptd_gym.policies._sb3._policy import SB3Policy as SB3Policy
from coptd_gym.policies._sb3._policy import adapted as adapted
from coptd_gym.policies._sb3._saved import load_model as load_model
from coptd_gym.policies._sb3._saved import statistics_beside as statistics_beside
