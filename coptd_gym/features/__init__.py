"""Features: how agents see an observation."""

from coptd_gym.features._aggregation import GridAggregation, KMeansAggregation
from coptd_gym.features._base import Features, FunctionFeatures
from coptd_gym.features._defaults import default_features
from coptd_gym.features._linear import Linear
from coptd_gym.features._rows import SparseRows
from coptd_gym.features._states import Binary, Constant, FeatureTable, OneHot
from coptd_gym.features._tiles import TileCoding

__all__ = [
    "Binary",
    "Constant",
    "FeatureTable",
    "Features",
    "FunctionFeatures",
    "GridAggregation",
    "KMeansAggregation",
    "Linear",
    "OneHot",
    "SparseRows",
    "TileCoding",
    "default_features",
]
