"""The table of `compare`: models in the order of their held-out scores."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.workflow.proper_scores import SCORES

BASELINE = "mean"


def ranking(results: Mapping[str, xr.Dataset], is_binary: bool) -> pd.DataFrame:
    """A row for each model's scores on the same folds, and one for the baseline."""
    first = next(iter(results.values()))
    errors = pd.DataFrame({name: result["error"].values for name, result in results.items()})
    table = pd.DataFrame(
        {name: {k: float(r[k]) for k in ("mse", "r2", "coverage")} for name, r in results.items()}
    ).T
    baseline = BASELINE if BASELINE not in results else f"training {BASELINE}"
    errors[baseline] = first["baseline_error"].values
    table.loc[baseline] = [
        errors[baseline].mean(),
        1 - errors[baseline].mean() / first.attrs["variance"],
        np.nan,
    ]
    ranked_by = "mse"
    for score in ("log_loss", "auc"):
        if is_binary and score in first:
            values = [*(result[score] for result in results.values()), first[f"baseline_{score}"]]
            table[score] = np.array(values)
    for score in SCORES:
        having = {name: own for name, own in results.items() if f"subject_{score}" in own}
        if not having:
            continue
        scores = pd.DataFrame(
            {name: own[f"subject_{score}"].values for name, own in having.items()}
        )
        baselines = (own[f"subject_baseline_{score}"].values for own in having.values())
        scores[baseline] = min(baselines, key=np.mean)
        table.loc[scores.columns, score] = scores.mean()
        if ranked_by == "mse" and len(having) == len(results):
            ranked_by, errors = score, scores
    table = table.sort_values(ranked_by, kind="stable")
    table.insert(0, ranked_by, table.pop(ranked_by))
    gaps = errors.sub(errors[table.index[0]], axis=0)
    table.insert(1, "se", _standard_error(errors, first["unit"].values))
    table.insert(2, "difference", gaps.mean())
    table.insert(3, "difference_se", _standard_error(gaps, first["unit"].values))
    return table.rename_axis("model")


def _standard_error(values: pd.DataFrame, units: np.ndarray) -> pd.Series:
    """The error of each column's mean, where only different units are independent."""
    totals = (values - values.mean()).groupby(units).sum()
    return np.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1)) / len(values)
