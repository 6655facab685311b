"""Methods of evaluation. Each offers one interface, and knows nothing of the others."""

from coptd_gym.evaluation.methods.importance import ImportanceMethod
from coptd_gym.evaluation.methods.interface import Method
from coptd_gym.evaluation.methods.linear.method import LinearMethod
from coptd_gym.evaluation.methods.model.method import ModelMethod
from coptd_gym.evaluation.methods.neural.method import NeuralMethod
from coptd_gym.evaluation.methods.tabular.method import TabularMethod

# In the order in which method="auto" tries them.
METHODS: dict[str, type[Method]] = {
    "tabular": TabularMethod,
    "importance": ImportanceMethod,
    "model": ModelMethod,
    "neural": NeuralMethod,
    "linear": LinearMethod,
}
