"""Wrappers that turn an environment's steps into transitions for estimators."""

from coptd_gym.wrappers._single import OffPolicyEvaluationWrapper
from coptd_gym.wrappers._vector import VectorOffPolicyEvaluationWrapper

__all__ = ["OffPolicyEvaluationWrapper", "VectorOffPolicyEvaluationWrapper"]
