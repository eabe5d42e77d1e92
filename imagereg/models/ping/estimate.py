"""From chains to a result, and from a result to predictions."""

from typing import Any

import numpy as np
import xarray as xr

from imagereg.data.regression import NewSubjects, Regression
from imagereg.inference.trace import Chains
from imagereg.models.ping import discovery, noise
from imagereg.models.ping.program import ImageData, ScalarData
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.results.container import Result, group
from imagereg.results.maps import coef_blocks, maps_from_draws
from imagereg.results.prediction import Prediction, normal_prediction, scalar_predictor

_DIMS = {
    "coef": ("term", "location"),
    "control_coef": ("control", "location"),
    "scalar_coef": ("scalar_term",),
    "scale": ("ping_term",),
    "range": ("ping_term",),
    "smoothness": ("ping_term",),
    "outcome": ("subject",),
}
_PREDICTIVE_DRAWS = 400


def scalar_estimate(regression: Regression, data: ScalarData, chains: Chains) -> Estimate:
    terms, scalars = regression.predictor_names, regression.design.names
    mean, sd = chains.mean["coef"], chains.sd["coef"]
    q_value = discovery.posterior_q_values(mean, sd, len(data.outcome) - len(scalars))
    summary = maps_from_draws(terms, mean, sd, chains.draws["coef"], q_value=q_value)
    labels = {"term": terms, "ping_term": terms}
    if scalars:
        labels["scalar_term"] = scalars
        summary["scalar_mean"] = xr.DataArray(
            chains.mean["scalar_coef"], {"scalar_term": np.array(scalars)}
        )
    return Estimate(
        "MCMC",
        draws_dataset(chains.draws, _DIMS, **labels),
        summary,
        {"log_likelihood": draws_dataset({"outcome": chains.stats["log_likelihood"]}, _DIMS)},
        monitored=("coef", "sigma", "scalar_coef")[: 2 + bool(scalars)],
    )


def image_estimate(regression: Regression, data: ImageData, chains: Chains, seed: int) -> Estimate:
    terms, controls = (
        regression.design.names + regression.predictor_names,
        regression.controls.names,
    )
    mean, sd = chains.mean["coef"], chains.sd["coef"]
    dof = len(data.outcome) - len(regression.design.names + controls)
    whole = discovery.map_p_values(regression, seed)
    summary = maps_from_draws(
        terms,
        mean,
        sd,
        chains.draws["coef"],
        q_value=np.maximum(discovery.posterior_q_values(mean, sd, dof), whole[:, None]),
        noise_sd=np.sqrt(chains.mean["noise_variance"])
        * data.units.outcome
        * data.units.unevenness,
    )
    labels = {"term": terms, "ping_term": terms[len(data.units.intercept) :]}
    if controls:
        labels["control"] = controls
        summary["control_mean"] = (("control", "location"), chains.mean["control_coef"])
    stats = dict(chains.stats)
    likelihood = draws_dataset({"outcome": stats.pop("log_likelihood")}, _DIMS)
    likelihood.attrs["density"] = "joint" if noise.is_exact(data) else "product of margins"
    # A mean over every sweep, so that no failure is thinned away.
    failures = float(chains.mean["solver_failures"])
    details: dict[str, Any] = {
        "solver_iterations": round(float(chains.mean["solver_iterations"]), 1),
        "solver_failures": failures,
        "map_p_value": dict(zip(terms, whole.tolist(), strict=True)),
    }
    problems = []
    if failures:
        problems.append(
            f"Conjugate-gradient solves did not converge in {data.max_iterations:,} iterations "
            f"({failures:.2g} a sweep; see solver_failures in sample_stats), so the draws are "
            "not exact. Raise max_iterations."
        )
    groups = {"log_likelihood": likelihood, "sample_stats": draws_dataset(stats, {})}
    posterior = draws_dataset(chains.draws, _DIMS, **labels)
    return Estimate("MCMC", posterior, summary, groups, details, problems, ("coef",))


def predict_scalar(idata: Result, new: NewSubjects, prob: float) -> Prediction:
    mean, draws = scalar_predictor(idata, new)
    variance = np.mean(group(idata, "posterior")["sigma"].values ** 2)
    return normal_prediction(mean, draws.var(axis=0) + variance, prob)


def predict_image(idata: Result, new: NewSubjects, prob: float) -> Prediction:
    summary, posterior = group(idata, "maps"), group(idata, "posterior")
    mean = predicted_mean(summary, new.design.values, new.controls.values, new.predictors)
    variance = np.tile(summary["noise_sd"].values ** 2, (len(mean), 1))
    shown, scalars = len(new.design.names), np.c_[new.design.values, new.controls.values]
    for block, draws in coef_blocks(idata):
        some = slice(None, None, max(len(draws) // _PREDICTIVE_DRAWS, 1))
        parts = [draws[some, :shown], draws[some, shown:]]
        if new.controls.names:
            controls = posterior["control_coef"].values[..., block]
            parts.insert(1, controls.reshape(-1, *controls.shape[2:])[some])
        stacked = np.concatenate(parts, axis=1)
        stacked -= stacked.mean(axis=0)
        covariance = np.einsum("dal,dbl->abl", stacked, stacked) / len(stacked)
        spread = np.repeat(scalars[:, :, None], draws.shape[-1], axis=2)
        local = np.concatenate([spread, new.predictors[..., block]], axis=1)
        variance[:, block] += np.einsum("nal,abl,nbl->nl", local, covariance, local)
    return normal_prediction(mean, variance, prob)


def predicted_mean(
    summary: xr.Dataset, design: np.ndarray, controls: np.ndarray, images: np.ndarray
) -> np.ndarray:
    """The posterior mean of subjects' outcomes, from the `maps` group."""
    coef = summary["mean"].values
    if "noise_sd" not in summary:
        scalars = design @ summary["scalar_mean"].values if design.shape[1] else 0
        return np.einsum("ntl,tl->n", images, coef) + scalars
    mean = design @ coef[: design.shape[1]]
    mean += np.einsum("ntl,tl->nl", images, coef[design.shape[1] :])
    return mean + controls @ summary["control_mean"].values if controls.shape[1] else mean
