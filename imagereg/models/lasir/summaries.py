"""What is read from a result: random-field p-values, and the validation of the groups."""

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.evidence.folds import held_out_rows
from imagereg.models.lasir.mixture import joint_design
from imagereg.models.lasir.prediction import scores_of
from imagereg.models.lasir.problem import site_design
from imagereg.results.assemble import training_of
from imagereg.results.container import Result, group, json_attr
from imagereg.results.geometry import domain_of
from imagereg.results.prediction import training_design
from imagereg.spatial.random_field import familywise_p_values

_NULL_FIELDS = 60


def familywise(idata: Result) -> xr.DataArray:
    """Random-field p-values, with each map's smoothness taken from its own draws."""
    p_value, domain = group(idata, "maps")["p_value"], domain_of(idata)
    basis, draws = group(idata, "constant_data")["basis"], group(idata, "posterior")["basis_coef"]
    flat = draws.values.reshape(-1, *draws.shape[2:])
    centred, corrected = flat - flat.mean(axis=0), np.empty(p_value.shape)
    for k, j in np.ndindex(p_value.shape[:2]):
        fields = centred[:: -(-len(flat) // _NULL_FIELDS), k, j].astype(np.float32) @ basis.values.T
        if len(fields) < _NULL_FIELDS / 3:
            corrected[k, j] = np.minimum(p_value.values[k, j] * domain.size, 1)
            continue
        fields /= np.maximum(np.sqrt(np.square(fields, dtype=float).mean(axis=0)), 1e-300)
        corrected[k, j] = familywise_p_values(domain, p_value.values[k, j], fields)
    return p_value.copy(data=corrected).rename("familywise_p_value")


def validate(idata: Result, splits: int, held_out: float, seed: int) -> pd.DataFrame:
    """Held-out squared error for each location, of the images' part on the basis."""
    scores, table = scores_of(idata), training_of(idata).table
    labels, summary = group(idata, "membership")["label"].values - 1, group(idata, "maps")
    terms, controls = np.split(training_design(idata), [summary.sizes["term"]], axis=1)
    shared = np.c_[controls, site_design(table, table, json_attr(idata, "options")["site"]).values]
    rng, rows = np.random.default_rng(seed), []
    number = int(np.clip(round(held_out * len(labels)), 1, len(labels) - 1))
    for _ in range(splits):
        [test] = held_out_rows(len(labels), 1, rng, size=number)
        train = np.delete(np.arange(len(labels)), test)
        schemes = {"within": labels, "without": 0 * labels, "shuffled": rng.permutation(labels)}
        errors = {}
        for name, used in schemes.items():
            design = joint_design(terms, shared, used, used.max() + 1)
            design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
            predicted = design[test] @ np.linalg.pinv(design[train], 1e-10) @ scores[train]
            errors[name] = np.square(scores[test] - predicted).sum(axis=1).mean()
        rows.append(errors)
    return pd.DataFrame(rows).rename_axis("split") / summary.sizes["location"]
