"""From chains to an estimate."""

from typing import Any

import numpy as np
import xarray as xr

from imagereg.data.regression import Regression
from imagereg.inference.trace import Chains
from imagereg.models.ping import discovery, noise
from imagereg.models.ping.program import ImageData, ScalarData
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
        sampler_groups(chains.stats["log_likelihood"], {}),
        monitored=("coef", "sigma", "scalar_coef")[: 2 + bool(scalars)],
    )


def image_estimate(regression: Regression, data: ImageData, chains: Chains) -> Estimate:
    terms, controls = (
        regression.design.names + regression.predictor_names,
        regression.controls.names,
    )
    mean, sd = chains.mean["coef"], chains.sd["coef"]
    dof = len(data.outcome) - len(regression.design.names + controls)
    summary = maps_from_draws(
        terms,
        mean,
        sd,
        chains.draws["coef"],
        q_value=discovery.posterior_q_values(mean, sd, dof),
        noise_sd=np.sqrt(chains.mean["noise_variance"])
        * data.units.outcome
        * data.units.unevenness,
    )
    labels = {"term": terms, "ping_term": terms[len(data.units.intercept) :]}
    if controls:
        labels["control"] = controls
        summary["control_mean"] = (("control", "location"), chains.mean["control_coef"])
    stats = dict(chains.stats)
    groups = sampler_groups(stats.pop("log_likelihood"), stats)
    density = "joint" if noise.is_exact(data) else "product of margins"
    groups["log_likelihood"].attrs["density"] = density
    # A mean over every sweep, so that no failure is thinned away.
    failures = float(chains.mean["solver_failures"])
    details: dict[str, Any] = {
        "solver_iterations": round(float(chains.mean["solver_iterations"]), 1),
        "solver_failures": failures,
    }
    problems = []
    if failures:
        problems.append(
            f"Conjugate-gradient solves did not converge in {data.max_iterations:,} iterations "
            f"({failures:.2g} a sweep; see solver_failures in sample_stats), so the draws are "
            "not exact. Raise max_iterations."
        )
    posterior = draws_dataset(chains.draws, _DIMS, **labels)
    return Estimate("MCMC", posterior, summary, groups, details, problems, ("coef",))
