"""The data that a result keeps, from which later tests start."""

from typing import NamedTuple

import numpy as np

from imagereg.data.formula.roles import Question
from imagereg.data.formula.variation import Variation, build_variation
from imagereg.locationwise.logistic import linearised
from imagereg.locationwise.sample import Sample
from imagereg.results.assemble import training_of
from imagereg.results.binary_images import stored_expansion
from imagereg.results.container import Result, group, json_attr
from imagereg.results.stored_images import outcome_images, variance_images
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


def stored_question(idata: Result) -> Question:
    """The formula of a result, with the options that add to it."""
    options = json_attr(idata, "options")
    given = {name: options.get(name) for name in ("controls", "sigma", "variances")}
    return Question(options["formula"], takes_offset=True, **given)


def stored_variation(idata: Result) -> Variation:
    """That of the fitted rows."""
    constant = group(idata, "constant_data")
    people, held = (constant[k].values if k in constant else None for k in ("person", "variances"))
    known = variance_images(group(idata, "observed_data")) if held is None else held
    variation = build_variation(stored_question(idata), training_of(idata).table)
    return variation._replace(people=people, variances=known)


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
        outcome_images(group(idata, "observed_data")),
        constant["predictors"].values if images else None,
        stored_variation(idata),
    )
    if (expansion := stored_expansion(idata)) is not None:
        sample = linearised(sample, expansion)
    mapped = [{str(term): 1.0} for term in group(idata, "maps")["term"].values]
    mapped = [json_attr(idata, "contrast")] if "contrast" in idata.attrs else mapped
    terms = np.array([[weights.get(name, 0.0) for name in names] for weights in mapped])
    errors = json_attr(idata, "options").get("errors", "classical")
    return StoredSample(sample, names, errors, terms)


def describe_variation(idata: Result) -> str:
    """The sentences on random terms and the noise, for a methods paragraph."""
    question, summary, sentences = stored_question(idata), group(idata, "maps"), []
    if (expansion := stored_expansion(idata)) is not None:
        around = "Firth's bias-reduced estimate" if expansion.shift.any() else "a smoothed map"
        sentences.append(
            "The images were binary, so the maps are log odds, and least squares was weighted, on "
            f"the working values of a logistic regression around {around}."
        )
    if question.random and "random_sd" in summary:
        how = "at each location by REML, with Satterthwaite's degrees of freedom for each term"
        if idata.attrs["kind"] == "scalar-on-image":
            how = "by REML under a ridge prior on the maps, and their variances were then held"
        sentences.append(
            f"The random terms {' + '.join(map(str, question.random))} were fitted {how}."
        )
    elif "person" in group(idata, "constant_data"):
        sentences.append("Each person had a random intercept, fitted by REML at each location.")
    if held := json_attr(idata, "details").get("family_parameters"):
        values = (
            f"{name}: {listing(np.round(np.ravel(own), 3), 20)}" for name, own in held.items()
        )
        sentences.append(
            f"The family's parameters ({'; '.join(values)}) were estimated by maximum likelihood, "
            "given held-out predictions from the images, and then held."
        )
    if question.sigma_terms:
        sentences.append(
            f"The log of the noise's sd was linear in {question.sigma}, with coefficients shrunk "
            "to those of the whole map by empirical Bayes."
        )
    if question.variances:
        sentences.append(
            "Each value was weighted by the inverse of its known variance plus a variance between "
            "subjects, which was estimated by REML at each location."
        )
    return "".join(f" {sentence}" for sentence in sentences)
