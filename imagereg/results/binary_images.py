"""What a result keeps of a binary image's working model."""

import numpy as np
import xarray as xr

from imagereg.data.formula.new_subjects import NewSubjects
from imagereg.locationwise.logistic import Expansion
from imagereg.locationwise.summary import Summary
from imagereg.results.container import Result, group
from imagereg.runtime.messages import InputError


def expansion_group(expansion: Expansion, summary: Summary) -> xr.Dataset:
    """For `constant_data`: the expansion, and a root of the estimates' covariance."""
    dims = ("working_column", "location")
    root = summary.root * summary.variance[:, None, None] ** 0.5
    return xr.Dataset(
        {
            "working_log_odds": (dims, expansion.around),
            "working_shift": (dims, expansion.shift),
            "working_root": (("location", dims[0], "working_root_column"), root),
        }
    )


def stored_expansion(idata: Result) -> Expansion | None:
    """None unless the outcome was fitted as a binary image."""
    constant = group(idata, "constant_data")
    if "working_shift" not in constant:
        return None
    return Expansion(constant["working_log_odds"].values, constant["working_shift"].values)


def require_normal(idata: Result, purpose: str) -> None:
    """Refuse a fit of binary images, for what rests on the residuals being normal."""
    if stored_expansion(idata) is not None:
        raise InputError(
            f'{purpose} needs an image with normal noise, and this fit has family="bernoulli". '
            "Its maps are log odds, and predict gives probabilities."
        )


def log_odds_variance(idata: Result, new: NewSubjects) -> np.ndarray:
    """(subject, location): that of each location's own fit, which shrinkage could only lower."""
    root = group(idata, "constant_data")["working_root"].values
    rows = np.c_[new.design.values, new.controls.values]
    return np.asarray(sum(np.square(rows @ column) for column in root.T))
