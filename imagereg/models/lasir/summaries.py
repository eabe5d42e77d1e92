"""What is read from a result: random-field p-values, the shared maps, and a validation."""

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.components.folds import held_out_rows
from imagereg.data.formula.factorisation import factorise
from imagereg.models.lasir.inputs import site_design, site_effects
from imagereg.models.lasir.mixture import independent_columns, joint_design
from imagereg.models.lasir.prediction import scores_of
from imagereg.models.lasir.wald import Outcome, sandwich, wald_maps
from imagereg.results.assemble import training_of
from imagereg.results.container import Result, group, json_attr
from imagereg.results.geometry import domain_of, with_names
from imagereg.results.prediction import training_design
from imagereg.runtime.messages import InputError
from imagereg.spatial.hermite import DenseBasis
from imagereg.spatial.random_field import familywise_p_values

_NULL_FIELDS = 60


def familywise(idata: Result) -> xr.DataArray:
    """Random-field p-values, with each map's smoothness taken from its own draws.

    A test with a remainder from least squares is rougher than the draws, and gets Bonferroni's.
    """
    weight = group(idata, "mixture").get("least_squares_weight")
    p_value, domain = group(idata, "maps")["p_value"], domain_of(idata)
    basis, draws = group(idata, "constant_data")["basis"], group(idata, "posterior")["basis_coef"]
    flat = draws.values.reshape(-1, *draws.shape[2:])
    centred, corrected = flat - flat.mean(axis=0), np.empty(p_value.shape)
    for k, j in np.ndindex(p_value.shape[:2]):
        fields = centred[:: -(-len(flat) // _NULL_FIELDS), k, j].astype(np.float32) @ basis.values.T
        if len(fields) < _NULL_FIELDS / 3 or (weight is not None and weight[k, j].any()):
            corrected[k, j] = np.minimum(p_value.values[k, j] * domain.size, 1)
            continue
        fields /= np.maximum(np.sqrt(np.square(fields, dtype=float).mean(axis=0)), 1e-300)
        corrected[k, j] = familywise_p_values(domain, p_value.values[k, j], fields)
    return p_value.copy(data=corrected).rename("familywise_p_value")


def shared_maps(idata: Result) -> xr.Dataset:
    """The controls' and the sites' maps by least squares, given the labels."""
    labels, (terms, shared) = group(idata, "membership")["label"].values - 1, _designs(idata)
    site, constants = json_attr(idata, "options")["site"], group(idata, "constant_data")
    names = [str(name) for name in constants.coords.get("controls_column", xr.DataArray([])).values]
    rows = np.eye(len(names), shared.shape[1])
    if site is not None and shared.shape[1] > len(names):
        sites = site_effects(training_of(idata).table, site)
        rows = np.r_[rows, np.pad(sites.values, ((0, 0), (len(names), 0)))]
        names += sites.names
    design = joint_design(terms, shared, labels, labels.max() + 1)
    rows = np.pad(rows, ((0, 0), (design.shape[1] - shared.shape[1], 0)))
    kept = independent_columns(design)
    known = ~rows[:, ~kept].any(axis=1)
    if not known.any():
        raise InputError(
            "This fit has no control or site whose effect can be told from the groups'. "
            "Fit with controls= or site=."
        )
    domain, basis = domain_of(idata), DenseBasis(constants["basis"].values)
    outcome = group(idata, "observed_data")["outcome"].values
    images = Outcome(outcome, domain, basis, scores_of(idata))
    members = np.ones((known.sum(), len(labels)))
    found = wald_maps(sandwich(images, design[:, kept], rows[known][:, kept], members))
    coords = {"term": np.array(names)[known], "location": group(idata, "maps")["location"].values}
    return with_names(xr.Dataset({k: (tuple(coords), v) for k, v in found.items()}, coords), domain)


def validate(idata: Result, splits: int, held_out: float, seed: int) -> pd.DataFrame:
    """Held-out squared error for each location, of the images' part on the basis."""
    scores, (terms, shared) = scores_of(idata), _designs(idata)
    labels, found = group(idata, "membership")["label"].values - 1, group(idata, "maps")
    rng, rows = np.random.default_rng(seed), []
    number = int(np.clip(round(held_out * len(labels)), 1, len(labels) - 1))
    for _ in range(splits):
        [test] = held_out_rows(len(labels), 1, rng, size=number)
        train = np.delete(np.arange(len(labels)), test)
        schemes = {"within": labels, "without": 0 * labels, "shuffled": rng.permutation(labels)}
        errors = {}
        for name, used in schemes.items():
            design = joint_design(terms, shared, used, used.max() + 1)
            predicted = design[test] @ factorise(design[train]).coef(scores[train])
            errors[name] = np.square(scores[test] - predicted).sum(axis=1).mean()
        rows.append(errors)
    return pd.DataFrame(rows).rename_axis("split") / found.sizes["location"]


def _designs(idata: Result) -> tuple[np.ndarray, np.ndarray]:
    """The fitted subjects' terms, and their controls and sites."""
    table, width = training_of(idata).table, group(idata, "maps").sizes["term"]
    terms, controls = np.split(training_design(idata), [width], axis=1)
    sites = site_design(table, table, json_attr(idata, "options")["site"])
    return terms, np.c_[controls, sites.values]
