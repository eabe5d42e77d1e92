"""What is asked of a finished fit: predictions, assignments, checks and tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from imagereg.data.regression import NewSubjects
from imagereg.inference.least_squares import location_blocks
from imagereg.models.lasir.mixture import Mixture, joint_design, log_prior
from imagereg.models.lasir.problem import shared_design, site_design
from imagereg.results.assemble import training_of
from imagereg.results.container import Result, group, json_attr
from imagereg.results.geometry import domain_of
from imagereg.results.prediction import Prediction, normal_prediction, training_design
from imagereg.spatial.random_field import familywise_p_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NULL_FIELDS = 60


def mixture_of(idata: Result) -> Mixture:
    """The point estimate, with logit weights on an intercept and the user's controls."""
    fit = group(idata, "mixture")
    coef = fit["basis_coef"].values
    shared = fit["shared_coef"].values if "shared_coef" in fit else np.empty((0, coef.shape[-1]))
    return Mixture(coef, shared, fit["variance"].values, fit["membership_coef"].values)


def new_designs(idata: Result, new: NewSubjects) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms, the shared columns and the logit's columns."""
    shared = shared_design(training_of(idata).table, new, json_attr(idata, "options")["site"])
    return new.design.values, shared, np.c_[np.ones(len(shared)), new.controls.values]


def scores_of(idata: Result, images: np.ndarray | None = None) -> np.ndarray:
    """Images on the fit's basis: by default, those that it was fitted to."""
    images = group(idata, "observed_data")["outcome"].values if images is None else images
    basis = group(idata, "constant_data")["basis"].values
    return np.sum([images[:, b] @ basis[b].astype(float) for b in location_blocks(images)], axis=0)


def predict(idata: Result, new: NewSubjects, prob: float) -> Prediction:
    """Average the groups by the logit. The interval allows for not knowing the group."""
    mixture, fit = mixture_of(idata), group(idata, "mixture")
    (terms, shared, gate), basis = new_designs(idata, new), group(idata, "constant_data")["basis"]
    chance, maps = np.exp(log_prior(mixture.logit, gate)), mixture.coef @ basis.values.T
    weighted = (chance[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    mean = weighted @ maps.reshape(-1, maps.shape[-1])
    subjects, columns = group(idata, "membership").sizes["subject"], weighted.shape[1]
    columns += shared.shape[1]
    variance = (1 + columns / subjects) * fit["noise_sd"].values ** 2
    for share, own in zip(chance.T, maps, strict=True):
        variance = variance + share[:, None] * np.square(terms @ own - mean)
    mean += shared @ (mixture.shared @ basis.values.T) + fit["remainder"].values
    return normal_prediction(mean, variance, prob, max(subjects - columns, 1))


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
        test, train = np.split(rng.permutation(len(labels)), [number])
        schemes = {"within": labels, "without": 0 * labels, "shuffled": rng.permutation(labels)}
        errors = {}
        for name, used in schemes.items():
            design = joint_design(terms, shared, used, used.max() + 1)
            design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
            predicted = design[test] @ np.linalg.pinv(design[train], 1e-10) @ scores[train]
            errors[name] = np.square(scores[test] - predicted).sum(axis=1).mean()
        rows.append(errors)
    return pd.DataFrame(rows).rename_axis("split") / summary.sizes["location"]


def covariate_table(idata: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Mean (sd) or count (share) by group, for a table with a row for each fitted subject."""
    membership = group(idata, "membership")
    labels, numbers = membership["label"].values, membership["group"].values
    parts = {"all": labels > 0} | {f"group {k}": labels == k for k in numbers}
    rows = [{"covariate": "subjects"} | {name: f"{part.sum():,}" for name, part in parts.items()}]
    for name, column in table.items():
        known = column.notna().to_numpy()
        present = [(labels == k) & known for k in np.unique(labels[known])]
        testable = len(present) > 1 and column.nunique() > 1
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
            cells = {k: f"{column[v].mean():.3g} ({column[v].std():.3g})" for k, v in parts.items()}
            lines = [{"covariate": str(name)} | cells]
            test = testable and stats.kruskal(*(column[part].astype(float) for part in present))
        else:
            levels = sorted(column.dropna().unique(), key=str)
            hits = np.array([column.isin([level]).to_numpy() for level in levels])
            lines = [
                {"covariate": f"{name} = {level}"}
                | {k: _share(hit[v & known]) for k, v in parts.items()}
                for level, hit in zip(levels, hits, strict=True)
            ]
            test = testable and stats.chi2_contingency([hits[:, v].sum(axis=1) for v in present])
        if test:
            lines[0]["p"] = f"{test.pvalue:.2g}"
        rows += lines
    return pd.DataFrame(rows).fillna("")


def plot_bic(idata: Result) -> "Figure":
    import matplotlib.pyplot as plt

    table = group(idata, "selection")
    numbers, excess = table["candidate"].values, table["bic"].values - table["bic"].values.min()
    figure, axis = plt.subplots(figsize=(5.2, 3.4), layout="constrained")
    axis.plot(numbers, excess, "o-")
    axis.plot(numbers[excess.argmin()], 0, "o", color="tab:red", markersize=10, label="chosen")
    axis.set(xlabel="groups", ylabel="BIC above the least", xticks=numbers)
    axis.legend(frameon=False)
    return figure


def _share(hits: np.ndarray) -> str:
    return f"{hits.sum():,} ({hits.sum() / max(len(hits), 1):.0%})"
