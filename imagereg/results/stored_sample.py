"""The data that a result keeps, from which later tests start."""

from typing import NamedTuple

import numpy as np

from imagereg.locationwise.sample import Sample
from imagereg.results.container import Result, group, json_attr
from imagereg.runtime.messages import InputError, listing


class StoredSample(NamedTuple):
    sample: Sample
    names: list[str]  # of the sample's columns
    errors: str
    terms: np.ndarray  # (term, column): what each of the result's maps estimates


def why_untestable(idata: Result) -> str | None:
    """The reason, if least squares at each location does not estimate this result's maps."""
    summary, model = group(idata, "maps"), idata.attrs["model"]
    if idata.attrs["kind"] == "scalar-on-image":
        return f"needs an image outcome, and this {model} result has a scalar one"
    if "group" in summary.dims:
        return f"needs one map a term, and this {model} result has one for each subgroup"
    if "q_value" not in summary:
        return f"needs a model that tests locations, which {model} does not"
    return None


def stored_sample(idata: Result, purpose: str) -> StoredSample:
    """Rebuild the fit's sample, or say what `purpose` lacks."""
    if reason := why_untestable(idata):
        raise InputError(f"{purpose} {reason}.")
    constant, images = group(idata, "constant_data"), json_attr(idata, "inputs")["predictors"]
    if images and "predictors" not in constant:
        raise InputError(
            f"{purpose} needs the predictor images ({listing(images)}), which this result lacks: "
            "imagereg 0.1.0 did not save them. Fit the model again."
        )
    parts = [part for part in ("design", "controls") if part in constant]
    names = [str(name) for part in parts for name in constant[f"{part}_column"].values] + images
    sample = Sample(
        np.hstack([constant[part].values for part in parts]),
        group(idata, "observed_data")["outcome"].values,
        constant["predictors"].values if images else None,
        constant["person"].values if "person" in constant else None,
    )
    mapped = [{str(term): 1.0} for term in group(idata, "maps")["term"].values]
    mapped = [json_attr(idata, "contrast")] if "contrast" in idata.attrs else mapped
    terms = np.array([[weights.get(name, 0.0) for name in names] for weights in mapped])
    errors = json_attr(idata, "options").get("errors", "classical")
    return StoredSample(sample, names, errors, terms)
