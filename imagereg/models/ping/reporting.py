"""PING's own tables, and its methods paragraph."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from imagereg.inference.adjustments.plateau_stack import describe_plateaus
from imagereg.results.container import Result, group, json_attr
from imagereg.results.diagnostics import chain_statistics
from imagereg.runtime.messages import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMS = {
    "spectral": "quasi-Matérn spectra on a padded grid",
    "mesh": "Matérn spectra on the surface's Laplace-Beltrami harmonics",
    "dense": "Matérn covariances",
    "low-rank": "a low-rank kernel-convolution form",
}
_MOST_TERMS = 4
_HYPERPARAMETERS = (
    "scale",
    "range",
    "smoothness",
    "noise_range",
    "noise_smoothness",
    "noise_nugget",
    "noise_broad_share",
)


def describe(idata: Result) -> str:
    """The methods paragraph. It reads what the fit recorded, so that an older fit is told truly."""
    parts = (_prior_sentences, _error_sentences, _inference_sentences)
    return " ".join(sentence for part in parts for sentence in part(idata))


def _prior_sentences(idata: Result) -> Iterator[str]:
    details, posterior = json_attr(idata, "details"), group(idata, "posterior")
    number, path = details["components"], details["path"]
    product = f"a product of {number} independent Gaussian processes"
    if number == 1:
        product = "here a single Gaussian process"
    if errors := details.get("held_out_error"):
        product += f" (chosen from {listing(list(errors), len(errors))} by cross-validation)"
    basis = " in a fixed eigenbasis" * (details.get("noise") == "held" and path == "dense")
    yield f"Coefficient maps had the PING prior, {product}, with {_FORMS[path]}{basis}."
    if "ping_term" in posterior.dims:
        names = ["scale", "range", "smoothness"][: 2 if path == "low-rank" else 3]
        medians, parts = posterior[names].median(("chain", "draw")), []
        for term in medians["ping_term"].values[:_MOST_TERMS]:
            values = (f"{name} {float(medians[name].sel(ping_term=term)):.3g}" for name in names)
            parts.append(f"{term}: {', '.join(values)}")
        parts += ["the rest are tabulated"] * (medians.sizes["ping_term"] > _MOST_TERMS)
        yield f"Its hyperparameters had log-normal priors (posterior medians, {'; '.join(parts)})."
    if details.get("dense"):
        yield "Each map also had a dense Gaussian part, whose prior was learnt from the data."
    if details.get("dense") and idata.attrs["kind"] == "image-on-image":
        yield "The likelihood was that of each location's least-squares estimates."


def _error_sentences(idata: Result) -> Iterator[str]:
    options = json_attr(idata, "options")
    if idata.attrs["kind"] == "scalar-on-image" and "sigma" not in group(idata, "posterior"):
        yield (
            f"The outcome was modelled by the {options['family']} family, through a working normal "
            "outcome from expectation propagation."
        )
    elif idata.attrs["kind"] == "scalar-on-image":
        yield "Errors were independent and normal, with one variance."
    elif json_attr(idata, "details").get("noise") == "held":
        yield (
            "The errors' covariance, of a few patterns and a Matérn remainder, was estimated from "
            "the residuals and then held fixed."
        )
    else:
        effects = " and subject effects on B-splines" * bool(options.get("large_scale"))
        yield f"Errors had a spatially correlated part, a nugget{effects}."


def _inference_sentences(idata: Result) -> Iterator[str]:
    image, how = idata.attrs["kind"] != "scalar-on-image", "sampled by Metropolis-within-Gibbs"
    if idata.attrs["method"] == "vi":
        how = "approximated by structured variational inference, with stochastic gradient steps"
    elif json_attr(idata, "details").get("noise") == "held":
        how = "sampled by Gibbs and Hamiltonian steps, from a variational start"
    yield f"The posterior, the maps' hyperparameters included, was {how}."
    mixed = "random_sd" in group(idata, "maps")
    if mixed or (image and json_attr(idata, "options").get("errors") == "robust"):
        yield "It was widened by a moderated sandwich (HC2) estimate, for robust errors."
    elif image:
        yield "Its errors were classical, with one covariance for all subjects."
    yield from describe_plateaus(json_attr(idata, "details"))
    gated = ", after a permutation test of the whole map" * image
    joined = ", or least squares' p-value if that was smaller and the interval agreed with it"
    joined *= "tests_joined_by" in json_attr(idata, "details")
    yield (
        "Discoveries came from the Benjamini-Hochberg procedure on the t tail area of each "
        f"posterior mean over its sd{joined}{gated}."
    )


def figures_and_tables(idata: Result) -> "dict[str, Figure | pd.DataFrame]":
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
