"""From a result to predictions for new subjects."""

import numpy as np

from imagereg.data.formula.regression import NewSubjects
from imagereg.results.container import Result, group
from imagereg.results.prediction import Prediction, least_squares_prediction


def predict(idata: Result, new: NewSubjects, prob: float) -> Prediction:
    """The fitted maps, with the spread of the subject effects and the noise about them."""
    fit = group(idata, "spline")
    mean = np.c_[new.design.values, new.controls.values] @ fit["coef"].values
    return least_squares_prediction(idata, new, mean, fit["residual_sd"].values, prob)
