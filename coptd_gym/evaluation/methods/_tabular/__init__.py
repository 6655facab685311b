"""The tabular method."""

from coptd_gym.evaluation.methods._tabular._method import TabularMethod as TabularMethod
