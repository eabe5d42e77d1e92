"""SBLF's own figures and tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from imagereg.messages import InputError
from imagereg.models.sblf.summaries import inclusion
from imagereg.results.container import Result, json_attr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_factors(idata: Result) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    parcels = json_attr(idata, "details").get("parcels", {})
    if not any("loading_counts" in details for details in parcels.values()):
        raise InputError('No number of factors was chosen. Fit SBLF with factors="auto".')
    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = (
        ("loading_counts", "elbow", "significant loadings"),
        ("factor_errors", "prediction", "held-out squared error"),
    )
    for axes, (name, rule, label) in zip(figure.subplots(1, 2), panels, strict=True):
        for details in parcels.values():
            values, chosen = details[name], details[rule]
            (line,) = axes.plot(np.arange(len(values)) + 1, values, ".-")
            axes.plot(chosen, values[chosen - 1], "o", ms=10, mfc="none", c=line.get_color())
        axes.set(xlabel="factors", ylabel=label, title=f"The choice by {rule}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def exhibits(idata: Result) -> "dict[str, Figure | pd.DataFrame]":
    parcels = json_attr(idata, "details")["parcels"]
    chance = inclusion(idata)
    names, by_parcel = chance["predictor"].values, np.atleast_2d(chance.values)
    rows = [
        {"parcel": label}
        | {name: details[name] for name in ("knots", "bandwidth", "factors")}
        | {
            "likeliest predictors": ", ".join(
                f"{names[k]} ({p[k]:.2f})" for k in np.argsort(-p)[:8]
            )
        }
        for (label, details), p in zip(parcels.items(), by_parcel, strict=True)
    ]
    shown: dict[str, Figure | pd.DataFrame] = {
        "Bases, factors and inclusion probabilities (0.5 before any data)": pd.DataFrame(rows)
    }
    if "loading_counts" in next(iter(parcels.values())):
        shown["The number of factors"] = plot_factors(idata)
    return shown
