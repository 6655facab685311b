"""Methods of evaluation. Each offers one interface, and knows nothing of the others."""

from coptd_gym.evaluation.methods._importance import ImportanceMethod
from coptd_gym.evaluation.methods._importance import baselines as baselines
from coptd_gym.evaluation.methods._interface import Method
from coptd_gym.evaluation.methods._interface import MethodFailed as MethodFailed
from coptd_gym.evaluation.methods._interface import MethodResult as MethodResult
from coptd_gym.evaluation.methods._interface import Settings as Settings
from coptd_gym.evaluation.methods._linear import LinearMethod
from coptd_gym.evaluation.methods._model import ModelMethod
from coptd_gym.evaluation.methods._tabular import TabularMethod

# In the order in which method="auto" tries them.
METHODS: dict[str, type[Method]] = {
    "tabular": TabularMethod,
    "importance": ImportanceMethod,
    "model": ModelMethod,
    "linear": LinearMethod,
}
