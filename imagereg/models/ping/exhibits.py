"""PING's own tables."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from imagereg.results.container import Result, group, json_attr
from imagereg.results.diagnostics import chain_statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HYPERPARAMETERS = (
    "scale",
    "range",
    "smoothness",
    "noise_range",
    "noise_smoothness",
    "noise_nugget",
    "noise_broad_share",
)


def exhibits(idata: Result) -> "dict[str, Figure | pd.DataFrame]":
    posterior, details, rows = group(idata, "posterior"), json_attr(idata, "details"), []
    for name in (name for name in _HYPERPARAMETERS if name in posterior):
        if details["path"] == "low-rank" and name.endswith("smoothness"):
            continue
        draws = np.atleast_3d(posterior[name].values)
        terms = posterior["ping_term"].values if posterior[name].ndim == 3 else ["noise"]
        for term, values in zip(terms, np.moveaxis(draws, -1, 0), strict=True):
            mixing = chain_statistics(values)[:2] if values.shape[1] >= 8 else [np.nan] * 2
            bounds = np.quantile(values, [0.5, 0.025, 0.975])
            rows.append((str(term), name.removeprefix("noise_"), *bounds, *mixing))
    columns = ["term", "parameter", "median", "2.5%", "97.5%", "R-hat", "ESS"]
    shown: dict[str, Any] = {"Hyperparameters": pd.DataFrame(rows, columns=columns)}
    if errors := details.get("held_out_error"):
        shown["Cross-validation"] = pd.DataFrame(
            list(errors.items()), columns=["components", "mean squared error"]
        )
    return shown
