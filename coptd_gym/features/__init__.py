"""Features: how agents see an observation."""

from coptd_gym.features._aggregation import GridAggregation, KMeansAggregation
from coptd_gym.features._base import BuiltinFeatures as BuiltinFeatures
from coptd_gym.features._base import Features, FunctionFeatures
from coptd_gym.features._base import is_builtin as is_builtin
from coptd_gym.features._base import is_one_hot as is_one_hot
from coptd_gym.features._base import most_active as most_active
from coptd_gym.features._base import require_features as require_features
from coptd_gym.features._base import safe_encode as safe_encode
from coptd_gym.features._defaults import default_features
from coptd_gym.features._kmeans import kmeans as kmeans
from coptd_gym.features._kmeans import spacing as spacing
from coptd_gym.features._linear import Linear
from coptd_gym.features._rows import SparseRows
from coptd_gym.features._rows import add_row as add_row
from coptd_gym.features._rows import dot as dot
from coptd_gym.features._rows import entry as entry
from coptd_gym.features._rows import from_dense as from_dense
from coptd_gym.features._rows import spelled_out as spelled_out
from coptd_gym.features._rows import squared_norm as squared_norm
from coptd_gym.features._rows import state_of as state_of
from coptd_gym.features._rows import times as times
from coptd_gym.features._rows import valued as valued
from coptd_gym.features._rows import width as width
from coptd_gym.features._smooth import Fourier, RadialBasis
from coptd_gym.features._states import Binary, Constant, FeatureTable, OneHot
from coptd_gym.features._states import StateFeatures as StateFeatures
from coptd_gym.features._states import listed_states as listed_states
from coptd_gym.features._tiles import TileCoding
from coptd_gym.features._tiles import scrambled as scrambled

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
