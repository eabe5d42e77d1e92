"""Put a model's estimate, its data and its provenance together as a result."""

import json
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, Literal

import numpy as np
import xarray as xr

from imagereg.data.formula.design import frame_from_json, frame_to_json
from imagereg.data.formula.new_subjects import Training
from imagereg.data.formula.regression import Regression
from imagereg.data.images.blocks import Images
from imagereg.results.container import FORMAT, Result, build_result, group, json_attr
from imagereg.results.geometry import domain_of, geometry_group, with_names
from imagereg.results.stored_images import is_pointer, observed_images

DrawsFrom = Literal["MCMC", "variational approximation", "bootstrap", "asymptotic normal"]

_LIBRARIES = ("imagereg", "jax", "numpyro", "numpy", "arviz", "formulaic")


@dataclass
class Estimate:
    """What a model's algorithm found, in the user's units.

    Attributes:
        draws_from: What the draws are.
        posterior: Variables of (chain, draw, ...). Maps are `coef` (…, term, location), or
            `basis_coef` (…, term, basis) with `basis` (location, basis) in `constant_data`.
        maps: `mean`, `sd`, `lower` and `upper` (95%) over (term, location). Optionally `pip`,
            `q_value` (the smallest FDR at which a location is a discovery) and others.
        groups: Further groups by name. Standard ones are merged with what all results hold.
        details: What the fit chose and counted, as JSON: tuned values, iterations, thinning.
            Its `cautions` are sentences about the method's limits, which the user is warned of.
            Those in `unsettled` say what the data leaves open, and also head the report.
        problems: Reasons to doubt convergence, in plain words. The user is warned of each.
        monitored: For MCMC, the identified variables that `diagnose` judges. All, if empty.
    """

    draws_from: DrawsFrom
    posterior: xr.Dataset
    maps: xr.Dataset
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    monitored: tuple[str, ...] = ()


def draws_dataset(
    draws: dict[str, np.ndarray], dims: dict[str, tuple[str, ...]], **coords: Any
) -> xr.Dataset:
    """(chain, draw, ...) arrays as a Dataset. `dims` names the further axes of each."""
    variables = {
        name: (("chain", "draw", *dims.get(name, ())), np.asarray(values))
        for name, values in draws.items()
    }
    return xr.Dataset(variables, {name: np.array(labels) for name, labels in coords.items()})


def sampler_groups(stats: dict[str, np.ndarray]) -> dict[str, xr.Dataset]:
    """What ArviZ expects of a sampler's (chain, draw) statistics.

    Among them may be `log_likelihood`, as (chain, draw, subject).
    """
    stats, groups = dict(stats), {}
    if (each := stats.pop("log_likelihood", None)) is not None:
        groups["log_likelihood"] = draws_dataset({"outcome": each}, {"outcome": ("subject",)})
    return groups | ({"sample_stats": draws_dataset(stats, {})} if stats else {})


def assemble(estimate: Estimate, regression: Regression, attrs: dict[str, Any]) -> Result:
    """The result. Values of `attrs` other than text and numbers are stored as JSON."""
    if isinstance(outcome := regression.outcome, Images):
        observed = observed_images(outcome, estimate.posterior)
    else:
        observed = xr.Dataset({"outcome": (("subject", "location")[: outcome.ndim], _own(outcome))})
    left_out = np.array(regression.excluded, str).reshape(-1, 2)
    groups = {
        "posterior": estimate.posterior,
        "maps": estimate.maps,
        "geometry": geometry_group(regression.domain),
        "observed_data": observed,
        "constant_data": _constant_data(regression, is_pointer(observed)),
        "excluded": xr.Dataset(
            {"name": ("entry", left_out[:, 0]), "reason": ("entry", left_out[:, 1])}
        ),
    }
    if regression.kind == "image-on-image" and "q_value" in estimate.maps:
        # Tests that are asked for later start from the data.
        dims = ("subject", "predictor", "location")
        groups["constant_data"]["predictors"] = (dims, _own(regression.predictors))
    for name, extra in estimate.groups.items():
        groups[name] = groups[name].assign(extra) if name in groups else extra
    labels = {"subject": regression.subjects, "location": regression.locations}
    attrs = attrs | {
        # A result with its images in it stays readable by the releases of format 1.
        "imagereg_format": FORMAT if is_pointer(observed) else 1,
        "kind": regression.kind,
        "outcome": regression.outcome_name,
        "draws_from": estimate.draws_from,
        "details": estimate.details,
        "monitored": estimate.monitored or list(estimate.posterior.data_vars),
        "notes": regression.notes,
        "inputs": {
            "images": regression.images,
            "predictors": regression.predictor_names,
            "voxel_size": regression.voxel_size,
        },
        "versions": {name: version(name) for name in _LIBRARIES},
    }
    return build_result(
        {k: with_names(_labelled(v, labels), regression.domain) for k, v in groups.items()},
        {k: v if isinstance(v, str | int | float) else to_json(v) for k, v in attrs.items()},
    )


def training_of(idata: Result) -> Training:
    """The table, domain and image names that a result was fitted with."""
    inputs = json_attr(idata, "inputs")
    table = frame_from_json(group(idata, "constant_data").attrs["table"])
    images, predictors = tuple(inputs["images"]), tuple(inputs["predictors"])
    coords = group(idata, "constant_data").coords
    names = [n for k in ("design_column", "controls_column") if k in coords for n in coords[k].data]
    return Training(table, domain_of(idata), images, predictors, inputs["voxel_size"], tuple(names))


def to_json(value: Any) -> str:
    """JSON, with arrays as lists."""
    return json.dumps(value, default=lambda array: np.asarray(array).tolist(), ensure_ascii=False)


def _own(values: np.ndarray) -> np.ndarray:
    """A view may be of the user's array, which they are free to change later."""
    return values if values.flags.owndata else values.copy()


def _constant_data(regression: Regression, points_to_images: bool) -> xr.Dataset:
    dataset = xr.Dataset(attrs={"table": frame_to_json(regression.table)})
    for name, design in (("design", regression.design), ("controls", regression.controls)):
        # ArviZ 0.x drops a group with no variables, so `design` is there even with no columns.
        if design.names or name == "design":
            dataset[name] = (("subject", f"{name}_column"), design.values)
            dataset.coords[f"{name}_column"] = np.array(design.names, str)
    if np.ndim(regression.offset):
        dataset["offset"] = ("subject", regression.offset)
    if regression.people is not None:
        dataset["person"] = ("subject", regression.people)
    if (known := regression.variation.variances) is not None and not points_to_images:
        dataset["variances"] = (("subject", "location"), np.array(known))
    return dataset


def _labelled(dataset: xr.Dataset, labels: dict[str, np.ndarray]) -> xr.Dataset:
    numbered = {
        dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw") if dim in dataset.dims
    }
    return dataset.assign_coords(numbered | {k: v for k, v in labels.items() if k in dataset.dims})
