"""ST-CAR's own sentences and tables for the report."""

from typing import TYPE_CHECKING

import pandas as pd

from imagereg.inference.adjustments.plateau_stack import describe_plateaus
from imagereg.models.stcar.prior import Hyper
from imagereg.results.container import Result, group, json_attr

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALGORITHMS = {
    "ep": "approximated by expectation propagation",
    "cavi": "approximated by coordinate-ascent variational inference",
    "ssvi": "approximated by stochastic subsampling variational inference",
    "gibbs": "sampled by a graph-coloured Gibbs sampler",
}
_JOINED_TESTS = (
    "the Benjamini-Hochberg procedure on the smaller of two p-values at each location: that "
    "of least squares, and twice that of least squares less the fitted subject effects, weighted "
    "by the neighbours' evidence. A test counted only if the 95% interval excluded zero on its "
    "side."
)
# The rule of the fits that imagereg 0.2.0 saved.
_SEPARATE_TESTS = (
    "t tests of the least-squares maps less the fitted subject effects, in a Benjamini-Hochberg "
    "procedure weighted by the neighbours' evidence. Those of plain least squares, by the "
    "unweighted procedure, were added. A discovery's 95% interval had to exclude zero on the side "
    "tested."
)


def describe(idata: Result, family: str) -> str:
    """The methods paragraph. It reads what the fit recorded, so that an older fit is told truly."""
    details, scalar = json_attr(idata, "details"), idata.attrs["kind"] == "scalar-on-image"
    prior = "the soft-thresholded conditional autoregressive (ST-CAR) prior"
    tests = "a Benjamini-Hochberg procedure weighted by the neighbours' evidence."
    sentences = [f"Coefficient maps had {prior}."]
    if "dense_share" in details:
        sentences = [
            f"Each coefficient map was the sum of a sparse part, with {prior}, and a dense "
            "Gaussian part along broad trends and the residuals' principal components, whose "
            "variances were averaged over their posterior."
        ]
        tests = _JOINED_TESTS if "tests_joined_by" in details else _SEPARATE_TESTS
    elif details.get("correlated_images"):
        tests = "the posterior probability that an effect has its sign and is not negligible."
    if family != "gaussian":
        how = "logistic regression" if family == "bernoulli" else f"the {family} family"
        sentences.append(f"The outcome was modelled by {how}.")
    elif not scalar:
        robust = json_attr(idata, "options").get("errors") == "robust"
        sentences.append(
            f"Noise had a variance for each location and subject effects of rank "
            f"{details['subject_effect_rank']}, which were integrated out. Its scale came from "
            f"{'moderated sandwich (HC2)' if robust else 'classical'} standard errors."
        )
    sentences += [
        f"The posterior was {_ALGORITHMS[idata.attrs['method']]}.",
        _prior_values(idata),
    ]
    if weights := details.get("stacking_weights"):
        shares = ", ".join(f"{name} {weight:.2f}" for name, weight in weights.items())
        sentences.append(
            "It was mixed with those of a sum of single patches and of ridge regression, by "
            f"stacking their held-out predictions (weights: {shares})."
        )
    sentences += describe_plateaus(details)
    if "calibration" in details:
        sentences.append(
            "Predictions were recalibrated by a monotone spline fitted to held-out subjects."
        )
    if weight := details.get("volume_scaled_weight"):
        sentences.append(
            f"Predictions took {weight:.0%} from ridge regression on images divided by the root "
            "of their volume, with that root as a covariate."
        )
    gate = "After a permutation test of the whole map, discoveries"
    sentences.append(f"{'Discoveries' if 'dense_share' in details else gate} came from {tests}")
    return " ".join(sentences)


def _prior_values(idata: Result) -> str:
    details, options = json_attr(idata, "details"), json_attr(idata, "options")
    given = [name for name in Hyper._fields if options.get(name) is not None]
    terms = []
    for term in details["threshold"]:
        values = [f"{name} {details[name][term]:.3g}" for name in Hyper._fields]
        if "dense_share" in details:
            values.append(f"with {details['dense_share'][term]:.0%} of the map in the dense part")
        terms.append(f"for {term}, {', '.join(values)}")
    how = "chosen by held-out error"
    if given:
        how = "fixed" if len(given) == len(Hyper._fields) else f"{how}, but for {', '.join(given)}"
    return f"ST-CAR's hyperparameters were {how}: {'; '.join(terms)}."


def figures_and_tables(idata: Result) -> "dict[str, Figure | pd.DataFrame]":
    details = json_attr(idata, "details")
    table = pd.DataFrame({name: details[name] for name in Hyper._fields})
    if "dense_share" in details:
        table["dense share of the map"] = pd.Series(details["dense_share"])
    if "plateau_weight" in details:
        table["weight of the plateau prior"] = pd.Series(details["plateau_weight"])
    shown: dict[str, Figure | pd.DataFrame] = {}
    if "held_out_rmse" in details:
        error, spread = (
            details["held_out_rmse"],
            float(group(idata, "observed_data")["outcome"].std()),
        )
        row = {
            "the outcome's sd": spread,
            "error in held-out subjects": error,
            "R²": 1 - (error / spread) ** 2,
        }
        shown["Prediction (a little optimistic, since tuning saw these folds)"] = pd.DataFrame(
            [row]
        )
    if weights := details.get("stacking_weights"):
        shown["Each prior's weight in the map"] = pd.DataFrame([weights])
    return shown | {"The prior's parameters": table.rename_axis("term").reset_index()}
