"""From a result to predictions for new subjects."""

import numpy as np
from scipy import special

from imagereg.data.regression import NewSubjects
from imagereg.models.stcar.calibration import Curve
from imagereg.results.container import Result, group, json_attr
from imagereg.results.maps import interval
from imagereg.results.prediction import (
    Prediction,
    least_squares_prediction,
    normal_prediction,
    scalar_predictor,
)


def predict_scalar(idata: Result, new: NewSubjects, prob: float, binary: bool) -> Prediction:
    """The posterior predictive for MCMC. Otherwise the interval is from the held-out error."""
    mean, draws = scalar_predictor(idata, new)
    details = json_attr(idata, "details")
    if binary:
        chance = special.expit(draws - draws.mean(axis=0) + mean)
        return Prediction(chance.mean(axis=0), *interval(chance, prob))
    if "calibration" in details:
        mean = Curve(**details["calibration"])(mean)
    elif idata.attrs["draws_from"] == "MCMC":
        noise = np.mean(group(idata, "posterior")["sigma"].values ** 2)
        return normal_prediction(mean, draws.var(axis=0) + noise, prob)
    return normal_prediction(mean, details["held_out_rmse"] ** 2, prob)


def predict_image(idata: Result, new: NewSubjects, prob: float) -> Prediction:
    """The fitted maps, with least squares' predictive variance, which shrinkage only lowers."""
    summary = group(idata, "maps")
    mean = new.design.values @ summary["mean"].values
    mean += new.controls.values @ group(idata, "adjustment")["mean"].values
    return least_squares_prediction(idata, new, mean, summary["noise_sd"].values, prob)
