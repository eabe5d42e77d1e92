"""Widen an image outcome's posterior where people differ in variance, or their visits are alike."""

from dataclasses import replace

import numpy as np

from imagereg.components.least_squares import location_blocks
from imagereg.data.formula.regression import Regression
from imagereg.locationwise.independent_rows import (
    IndependentRows,
    Widening,
    independent_rows,
    mapped_columns,
)
from imagereg.models.ping.discovery import posterior_q_values
from imagereg.models.ping.inputs import is_separable
from imagereg.results.assemble import Estimate
from imagereg.runtime.messages import InputError, count
from imagereg.spatial.graph import local_average, neighbour_weights

# Rounds of averaging with neighbours. On a grid they make a Gaussian of sd 1.5 voxels.
_ROUNDS = 4


def rows_to_fit(regression: Regression, *, complete: bool = False) -> IndependentRows:
    """Independent rows. Held noise needs them `complete`, where sampled noise imputes gaps."""
    if regression.people is None and not complete:
        return IndependentRows.as_given(regression)
    if regression.people is not None and not is_separable(regression):
        raise InputError(
            f"{count(len(regression.subjects), 'row')} are too few to tell how alike a person's "
            f"visits are beside {count(len(regression.predictor_names), 'predictor image')}. "
            "Use fewer predictors, or one row a person."
        )
    return independent_rows(regression)


def widen(estimate: Estimate, rows: IndependentRows, errors: str) -> None:
    """Stretch the draws about their mean, and make the maps agree.

    They are never narrowed, since part of a posterior's spread is the prior's.
    """
    regression, summary, posterior = rows.regression, estimate.maps, estimate.posterior
    stand_in = regression.outcome is not rows.source.images
    if errors == "classical" and not stand_in:
        return
    factor, dof = _widening(rows, errors)
    factor, mapped = np.maximum(factor, 1), mapped_columns(regression)
    for name, centre, own in (
        ("coef", "mean", factor[mapped]),
        ("control_coef", "control_mean", np.delete(factor, mapped, axis=0)),
    ):
        for draws in posterior[name].values if name in posterior else ():
            draws *= own
            draws += (1 - own) * summary[centre].values
    mean, factor = summary["mean"], factor[mapped]
    summary["sd"] = summary["sd"] * factor
    for bound in ("lower", "upper"):
        summary[bound] = mean + factor * (summary[bound] - mean)
    q_value = posterior_q_values(mean.values, summary["sd"].values, dof[mapped])
    summary["q_value"] = (mean.dims, q_value)
    summary["noise_sd"] = summary["noise_sd"] / rows.noise_scale
    if regression.people is not None:
        summary["person_sd"] = summary["noise_sd"] * np.sqrt(rows.source.ratio)
        estimate.groups["log_likelihood"].attrs["rows"] = "decorrelated within each person"


def _widening(rows: IndependentRows, errors: str) -> Widening:
    regression = rows.regression
    if is_separable(regression):
        return rows.widening(np.eye(rows.source.columns), errors, *_views(rows))
    # Least squares cannot fit all the image predictors at once, so it takes them in turn.
    parts = []
    for channel in range(regression.predictors.shape[1]):
        one = IndependentRows.as_given(
            replace(regression, predictors=regression.predictors[:, [channel]])
        )
        contrasts = np.eye(one.source.columns)[-1 if channel else 0 :]
        parts.append(one.widening(contrasts, errors, *_views(one)))
    return Widening(*map(np.concatenate, zip(*parts, strict=True)))


def _views(rows: IndependentRows) -> tuple[np.ndarray, np.ndarray]:
    """The images, and their residuals smoothed: the posterior draws on both scales."""
    images, sample = rows.regression.outcome, rows.sample
    average = local_average(neighbour_weights(rows.regression.domain))
    smooth = np.empty(images.shape)
    for fit in sample.fits():
        smooth[:, fit.where] = fit.residuals
    for block in location_blocks(smooth.T):
        for _ in range(_ROUNDS):
            smooth[block] = smooth[block] @ average.T
    smooth[~np.isfinite(images)] = np.nan
    return images, smooth
