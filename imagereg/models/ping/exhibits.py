"""PING's own tables, and its methods paragraph."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from imagereg.results.container import Result, group, json_attr
from imagereg.results.diagnostics import chain_statistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMS = {
    "spectral": "quasi-Matérn spectra on a padded grid",
    "mesh": "Matérn spectra on the surface's Laplace-Beltrami harmonics",
    "dense": "Matérn covariances",
    "low-rank": "a low-rank kernel-convolution form",
}
_HYPERPARAMETERS = (
    "scale",
    "range",
    "smoothness",
    "noise_range",
    "noise_smoothness",
    "noise_nugget",
    "noise_broad_share",
)


def describe(idata: Result, *, splines: bool, robust: bool) -> str:
    details, image = json_attr(idata, "details"), idata.attrs["kind"] != "scalar-on-image"
    held, variational = details.get("noise") == "held", idata.attrs["method"] == "vi"
    chosen = ", a number chosen by cross-validation" if "held_out_error" in details else ""
    basis = " in a fixed eigenbasis" * (held and details["path"] == "dense")
    sentences = [
        f"Coefficient maps had the PING prior, a product of {details['components']} independent "
        f"Gaussian processes{chosen}, with {_FORMS[details['path']]}{basis}."
    ]
    if details.get("dense"):
        sentences.append(
            "Each also had a dense Gaussian part, whose prior was learnt from the data."
        )
    if held:
        sentences.append(
            "The errors' covariance, of a few patterns and a Matérn remainder, was estimated from "
            "the residuals and then held fixed."
        )
    elif image:
        effects = " and subject effects on B-splines" * splines
        sentences.append(f"Errors had a spatially correlated part, a nugget{effects}.")
    how = "sampled by Metropolis-within-Gibbs"
    if variational:
        how = "approximated by structured variational inference, with stochastic gradient steps"
    elif held:
        how = "sampled by Gibbs and Hamiltonian steps, from a variational start"
    sentences.append(f"The posterior, the maps' hyperparameters included, was {how}.")
    if "person" in group(idata, "constant_data"):
        sentences.append("Each person had a random map, and errors clustered by person widened it.")
    elif image and robust:
        sentences.append("It was widened by a moderated sandwich estimate.")
    sentences.append(
        "Discoveries came from the Benjamini-Hochberg procedure on each posterior mean over its sd"
        + (", after a permutation test of the whole map." if image else ".")
    )
    return " ".join(sentences)


def exhibits(idata: Result) -> "dict[str, Figure | pd.DataFrame]":
    posterior, details, rows = group(idata, "posterior"), json_attr(idata, "details"), []
    sampled = idata.attrs["draws_from"] == "MCMC"
    for name in (name for name in _HYPERPARAMETERS if name in posterior):
        if details["path"] == "low-rank" and name.endswith("smoothness"):
            continue
        draws = np.atleast_3d(posterior[name].values)
        terms = posterior["ping_term"].values if posterior[name].ndim == 3 else ["noise"]
        for term, values in zip(terms, np.moveaxis(draws, -1, 0), strict=True):
            judged = sampled and values.shape[1] >= 8 and np.ptp(values) > 0
            mixing = chain_statistics(values)[:2] if judged else [np.nan] * 2
            bounds = np.quantile(values, [0.5, 0.025, 0.975])
            rows.append((str(term), name.removeprefix("noise_"), *bounds, *mixing))
    columns = ["term", "parameter", "median", "2.5%", "97.5%", "R-hat", "ESS"]
    table = pd.DataFrame(rows, columns=columns)
    # The guide's hyperparameters are far surer than the posterior's.
    shown: dict[str, Any] = {"Hyperparameters": table if sampled else table[columns[:3]]}
    if errors := details.get("held_out_error"):
        shown["Cross-validation"] = pd.DataFrame(
            list(errors.items()), columns=["components", "mean squared error"]
        )
    return shown
