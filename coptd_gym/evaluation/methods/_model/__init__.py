"""The learned model. JAX is imported when one is first trained."""

from coptd_gym.evaluation.methods._model._method import ModelMethod as ModelMethod
