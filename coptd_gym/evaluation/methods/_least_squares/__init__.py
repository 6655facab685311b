"""One step of the target fitted by least squares, which the tabular and linear methods share."""

from coptd_gym.evaluation.methods._least_squares._fit import Fit as Fit
from coptd_gym.evaluation.methods._least_squares._fit import fit as fit
from coptd_gym.evaluation.methods._least_squares._model import Predictions as Predictions
from coptd_gym.evaluation.methods._least_squares._model import Solution as Solution
from coptd_gym.evaluation.methods._least_squares._model import StepModel as StepModel
from coptd_gym.evaluation.methods._least_squares._model import Total as Total
from coptd_gym.evaluation.methods._least_squares._quantities import best_fit as best_fit
from coptd_gym.evaluation.methods._least_squares._quantities import count_sane as count_sane
from coptd_gym.evaluation.methods._least_squares._quantities import quantities_of as quantities_of
from coptd_gym.evaluation.methods._least_squares._result import result_of as result_of
