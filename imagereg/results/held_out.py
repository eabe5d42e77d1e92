"""Predictive intervals for a scalar outcome, from the errors that a fit made in held-out subjects.

An error is a scale times a standardised error. The scale may grow or fall with the prediction,
and at another rate above it than below. The standardised errors keep their own distribution.
"""

import numpy as np
import xarray as xr
from scipy import optimize, special

from imagereg.results.assemble import Estimate
from imagereg.results.container import Result, group
from imagereg.results.prediction import Prediction

GROUP = "held_out"

# The prior sd of the change in log scale from the lowest prediction to the highest.
_SLOPE_SD = 1.0


def held_out_group(subjects: np.ndarray, observed: np.ndarray, mean: np.ndarray) -> xr.Dataset:
    """The group of a result that holds these subjects' outcomes and held-out predictions."""
    values = {"observed": ("held_out_subject", observed), "mean": ("held_out_subject", mean)}
    return xr.Dataset(values, {"held_out_subject": subjects})


def revise(estimate: Estimate, predicted: np.ndarray) -> None:
    """Set the held-out predictions of an estimate that has the group, and their error."""
    stored = estimate.groups[GROUP]
    stored["mean"] = (stored["mean"].dims, predicted)
    errors = stored["observed"].values - predicted
    estimate.details["held_out_rmse"] = float(np.sqrt(np.mean(errors**2)))


def held_out_prediction(idata: Result, mean: np.ndarray, prob: float) -> Prediction:
    """Equal-tailed intervals about new subjects' predictions."""
    stored = group(idata, GROUP)
    predicted = stored["mean"].values
    errors, ordered = stored["observed"].values - predicted, np.sort(predicted)
    # Ranks keep the scale from running away beyond the predictions that were seen.
    seen, new = (
        np.interp(values, ordered, np.linspace(-0.5, 0.5, len(ordered)))
        for values in (predicted, mean)
    )
    centre = np.median(errors)
    bounds = []
    for side in (-1, 1):
        beyond = side * (errors - centre)
        slope = _log_scale_slope(seen[beyond > 0], beyond[beyond > 0])
        reach = _upper_quantile(beyond / np.exp(slope * seen), (1 + prob) / 2)
        bounds.append(mean + centre + side * reach * np.exp(slope * new))
    return within_range(idata, Prediction(mean, *bounds))


def within_range(idata: Result, prediction: Prediction) -> Prediction:
    """Cut intervals off at the outcome's floor and ceiling, but not short of their own mean."""
    lower, upper = (np.clip(bound, *outcome_range(idata)) for bound in prediction[1:])
    mean = prediction.mean
    return Prediction(mean, np.minimum(lower, mean), np.maximum(upper, mean))


def outcome_range(idata: Result) -> tuple[float, float]:
    """The floor and the ceiling: an extreme that many subjects share, such as a score of 0."""
    observed = group(idata, "observed_data")["outcome"].values
    floor, ceiling = (
        extreme if np.sum(observed == extreme) > max(2, 0.02 * len(observed)) else default
        for extreme, default in ((observed.min(), -np.inf), (observed.max(), np.inf))
    )
    return floor, ceiling


def _log_scale_slope(rank: np.ndarray, size: np.ndarray) -> float:
    """The posterior mode of b, where the sizes are half-normal with scale a·exp(b·rank)."""
    if not len(size):
        return 0.0

    def loss(slope: float) -> float:
        squares = np.mean(size**2 * np.exp(-2 * slope * rank))
        return len(size) * np.log(squares) / 2 + slope * rank.sum() + (slope / _SLOPE_SD) ** 2 / 2

    return float(optimize.minimize_scalar(loss, bounds=(-6, 6), method="bounded").x)


def _upper_quantile(values: np.ndarray, level: float) -> float:
    """A new value is below the kth of n with chance k / (n + 1). Beyond, the tail is normal."""
    scores = special.ndtri(np.arange(1, len(values) + 1) / (len(values) + 1))
    score, ordered = special.ndtri(level), np.sort(values)
    return float(np.interp(score, scores, ordered) + values.std() * max(score - scores[-1], 0))
