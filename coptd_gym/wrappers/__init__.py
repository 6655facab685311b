"""Wrappers that turn an environment's steps into transitions for estimators."""

from coptd_gym.wrappers.rendering.wrapper import EstimateRendering
from coptd_gym.wrappers.single import OffPolicyEvaluationWrapper
from coptd_gym.wrappers.vector import VectorOffPolicyEvaluationWrapper

__all__ = ["EstimateRendering", "OffPolicyEvaluationWrapper", "VectorOffPolicyEvaluationWrapper"]
