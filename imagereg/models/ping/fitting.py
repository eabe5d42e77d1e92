"""From chains to an estimate."""

from typing import Any

import numpy as np
import xarray as xr

from imagereg.data.formula.regression import Regression
from imagereg.inference.trace import Chains
from imagereg.inference.variational import Optimum
from imagereg.models.ping import discovery
from imagereg.models.ping.inputs import has_flat_intercept
from imagereg.results.assemble import Estimate, draws_dataset, sampler_groups
from imagereg.results.maps import maps_from_draws

_DIMS = {
    "coef": ("term", "location"),
    "control_coef": ("control", "location"),
    "scalar_coef": ("scalar_term",),
    "scale": ("ping_term",),
    "range": ("ping_term",),
    "smoothness": ("ping_term",),
}


def scalar_estimate(regression: Regression, chains: Chains) -> Estimate:
    terms, scalars = regression.predictor_names, regression.design.names
    mean, sd = chains.mean["coef"], chains.sd["coef"]
    q_value = discovery.posterior_q_values(mean, sd, len(regression.subjects) - len(scalars))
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
        sampler_groups(chains.stats["log_likelihood"], {}),
        {"thinning": chains.thinning},
        monitored=("coef", "sigma", "scalar_coef")[: 2 + bool(scalars)],
    )


def image_estimate(
    regression: Regression, chains: Chains, noise_sd: np.ndarray, density: str = "joint"
) -> Estimate:
    terms, controls = (
        regression.design.names + regression.predictor_names,
        regression.controls.names,
    )
    mean, sd = chains.mean["coef"], chains.sd["coef"]
    dof = len(regression.subjects) - len(regression.design.names + controls)
    q_value = discovery.posterior_q_values(mean, sd, dof)
    summary = maps_from_draws(
        terms, mean, sd, chains.draws["coef"], q_value=q_value, noise_sd=noise_sd
    )
    labels = {"term": terms, "ping_term": terms[has_flat_intercept(regression) :]}
    if controls:
        labels["control"] = controls
        summary["control_mean"] = (("control", "location"), chains.mean["control_coef"])
    # A variational fit makes no solve.
    none = np.zeros(chains.draws["coef"].shape[:2], np.int32)
    stats = {"solver_iterations": none, "solver_failures": none} | chains.stats
    groups = sampler_groups(stats.pop("log_likelihood"), stats)
    groups["log_likelihood"].attrs["density"] = density
    # Means over every sweep, so that no failure is thinned away.
    details: dict[str, Any] = {
        "solver_iterations": round(float(chains.mean.get("solver_iterations", 0)), 1),
        "solver_failures": float(chains.mean.get("solver_failures", 0)),
        "thinning": chains.thinning,
    }
    posterior = draws_dataset(chains.draws, _DIMS, **labels)
    return Estimate("MCMC", posterior, summary, groups, details, monitored=("coef",))


def as_variational(estimate: Estimate, optimum: Optimum, problems: list[str]) -> None:
    """Say that the draws are the guide's, and add its ELBO."""
    estimate.draws_from = "variational approximation"
    stats = estimate.groups.get("sample_stats", xr.Dataset())
    estimate.groups["sample_stats"] = stats.merge(optimum.sample_stats())
    estimate.details["iterations"] = optimum.iterations
    estimate.problems += problems


def solver_problems(estimate: Estimate, max_iterations: int) -> list[str]:
    if not (failures := estimate.details.get("solver_failures")):
        return []
    return [
        f"Conjugate-gradient solves did not converge in {max_iterations:,} iterations "
        f"({failures:.2g} a sweep; see solver_failures in sample_stats), so the draws are "
        "not exact. Raise max_iterations."
    ]
