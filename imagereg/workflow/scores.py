"""Scores of held-out predictions, by their means and intervals."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from imagereg.components.families import BERNOULLI
from imagereg.models.base import Model
from imagereg.workflow.proper_scores import LEAST_CHANCE


def with_scores(result: xr.Dataset, model: Model) -> xr.Dataset:
    """Add each subject's errors, and the overall scores, to predictions and what was observed."""
    observed, space = result["observed"], [dim for dim in result["mean"].dims if dim != "subject"]
    result["error"] = ((result["mean"] - observed) ** 2).mean(space)
    result["baseline_error"] = ((_training_mean(result) - observed) ** 2).mean(space)
    for name in [str(name) for name in result if str(name).startswith("subject_")]:
        result[name.removeprefix("subject_")] = result[name].mean()
    result = _with_means(result, float(observed.astype(float).var("subject").mean()))
    inside = (result["lower"] <= observed) & (observed <= result["upper"])
    # A binary outcome's interval is for its probability, which is never observed.
    result["coverage"] = (
        np.nan if model._family() is BERNOULLI else inside.where(observed.notnull()).mean()
    )
    return result


def scores_from_sums(
    result: xr.Dataset, sums: np.ndarray, variance: float, model: Model
) -> xr.Dataset:
    """The same from `subject_sums`, for predictions that were not kept."""
    values, inside, error, baseline, *losses = sums
    result = result.assign(
        error=("subject", error / values), baseline_error=("subject", baseline / values)
    )
    for name, loss in zip(("log_loss", "baseline_log_loss"), losses, strict=False):
        result[name] = loss.sum() / values.sum()
    coverage = np.nan if model._family() is BERNOULLI else inside.sum() / values.sum()
    return _with_means(result, variance).assign(coverage=coverage)


def with_binary_scores(result: xr.Dataset) -> xr.Dataset:
    """Add those of an outcome of 0 and 1, each with its `baseline_`."""
    baseline = _binary_scores(result, _training_mean(result))
    own = _binary_scores(result, result["mean"])
    return result.assign(own | {f"baseline_{name}": score for name, score in baseline.items()})


def log_losses(observed: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Minus the log of the probability that each 0 or 1 was given."""
    return -np.log(np.where(observed == 1, chance, 1 - chance).clip(LEAST_CHANCE, 1 - LEAST_CHANCE))


def _with_means(result: xr.Dataset, variance: float) -> xr.Dataset:
    result["mse"], result["baseline_mse"] = result["error"].mean(), result["baseline_error"].mean()
    return result.assign(r2=1 - result["mse"] / variance).assign_attrs(variance=variance)


def _training_mean(result: xr.Dataset) -> xr.DataArray:
    """For each subject, the mean outcome of the other folds."""
    observed = result["observed"]
    mean = observed.copy(data=np.empty(observed.shape))
    for fold in pd.unique(result["fold"].values):
        held_out = result["fold"].values == fold
        mean[held_out] = observed[~held_out].mean("subject")
    return mean


def _binary_scores(result: xr.Dataset, chance: xr.DataArray) -> dict[str, float]:
    """The log loss and, of a scalar outcome, the area under the ROC curve.

    Each fold has its own intercept, so the area compares subjects within a fold, unless no fold
    has both classes.
    """
    event, fold = result["observed"].values == 1, pd.factorize(result["fold"].values)[0]
    log_loss = float(
        log_losses(event, chance.values).mean(where=result["observed"].notnull().values)
    )
    if event.ndim == 2:
        return {"log_loss": log_loss}
    both = np.intersect1d(fold[event], fold[~event])
    parts = [fold == k for k in both] or [fold >= 0]
    sides = [(chance.values[part & event], chance.values[part & ~event]) for part in parts]
    wins = sum(stats.mannwhitneyu(*pair, method="asymptotic").statistic for pair in sides)
    pairs = sum(len(cases) * len(others) for cases, others in sides)
    return {"log_loss": log_loss, "auc": float(wins / pairs)}
