"""Importance sampling: the method for single decisions, and the baselines."""

from coptd_gym.evaluation.methods._importance._baselines import baselines as baselines
from coptd_gym.evaluation.methods._importance._method import ImportanceMethod as ImportanceMethod
