"""Features: how agents see an observation."""

from coptd_gym.features.aggregation import GridAggregation, KMeansAggregation
from coptd_gym.features.base import Features, FunctionFeatures
from coptd_gym.features.bounded import Linear
from coptd_gym.features.defaults import default_features
from coptd_gym.features.rows import SparseRows
from coptd_gym.features.smooth import Fourier, RadialBasis
from coptd_gym.features.states import Binary, Constant, FeatureTable, OneHot
from coptd_gym.features.tiles import TileCoding

__all__ = [
    "Binary",
    "Constant",
    "FeatureTable",
    "Features",
    "Fourier",
    "FunctionFeatures",
    "GridAggregation",
    "KMeansAggregation",
    "Linear",
    "OneHot",
    "RadialBasis",
    "SparseRows",
    "TileCoding",
    "default_features",
]
