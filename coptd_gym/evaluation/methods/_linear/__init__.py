"""The linear method."""

from coptd_gym.evaluation.methods._linear._method import LinearMethod as LinearMethod
