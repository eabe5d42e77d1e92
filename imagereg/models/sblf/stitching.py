"""The parcels' fits as one estimate."""

import numpy as np
import xarray as xr

from imagereg.data.formula.regression import Regression
from imagereg.models.sblf.completion import expected_factors
from imagereg.models.sblf.fitting import PROBES, ParcelFit, probe_places
from imagereg.results.assemble import Estimate, draws_dataset, sampler_groups
from imagereg.results.maps import maps_from_draws

DIMS = {
    "loadings": ("knot", "factor"),
    "factor_coef": ("knot", "factor"),
    "factor_scalar_coef": ("covariate", "factor"),
    "predictor_weight": ("predictor",),
    "sigma": (),
    "sigma_basis": (),
}


def covariates(names: tuple[str, ...]) -> list[int]:
    """The columns of a design other than its intercept."""
    return [k for k, name in enumerate(names) if name != "Intercept"]


def channels_of(regression: Regression) -> np.ndarray:
    """(predictor, image): whether a predictor is one of the image's channels."""
    images = regression.images[1:]
    owner = [p if p in images else p.rpartition("[")[0] for p in regression.predictor_names]
    return np.array(owner)[:, None] == np.array(images)


def stitch(regression: Regression, labels: np.ndarray, fits: list[ParcelFit]) -> Estimate:
    """Parcels with fewer knots or factors than others are padded with zeros."""
    parcels, shape = np.unique(labels), fits[0].acceptance.shape
    columns, images = covariates(regression.design.names), regression.images[1:]
    names = [regression.design.names[k] for k in columns]
    terms = ["Intercept", *names, *images]
    scalars = regression.design.values[:, columns]
    channels = channels_of(regression)

    coef = np.empty((shape[0] * shape[1], len(terms), len(labels)), np.float32)
    basis = np.zeros((len(labels), max(fit.basis.shape[1] for fit in fits)))
    mean, sd = np.empty((2, len(terms), len(labels)))
    probes, residual_sd = [], np.empty(len(labels))
    for label, fit in zip(parcels, fits, strict=True):
        here, draws = np.flatnonzero(labels == label), fit.draws
        uniform = fit.basis.sum(axis=0) @ draws["factor_coef"]
        by_image = (draws["predictor_weight"] @ channels)[..., None] * uniform[:, None]
        effects = np.concatenate([draws["factor_scalar_coef"], by_image], axis=1)
        maps = np.tensordot(effects @ draws["loadings"].swapaxes(1, 2), fit.basis.T, 1)
        if fit.local is not None:
            maps[:, len(names) :] += fit.local.summed
        maps = np.concatenate([fit.completion.intercept[:, None], maps], axis=1)
        coef[..., here], mean[:, here], sd[:, here] = maps, maps.mean(axis=0), maps.std(axis=0)
        mean[0, here] = regression.outcome[:, here].mean(axis=0, dtype=float)
        residual_sd[here] = fit.completion.residual_sd
        basis[here, : fit.basis.shape[1]] = fit.basis
        probes.append(_probes(fit, regression.predictors, here, scalars - scalars.mean(axis=0)))

    stacked = {name: _stack([fit.draws[name] for fit in fits], axis=1) for name in DIMS}
    stacked |= {"coef": coef, "predicted": np.stack(probes, axis=1)}
    dims = {name: ("parcel", *axes) for name, axes in (DIMS | {"predicted": ("probe",)}).items()}
    if averages := [fit.local.average for fit in fits if fit.local is not None]:
        stacked["local_coef"], dims["local_coef"] = np.stack(averages, 1), ("parcel", "predictor")
    posterior = draws_dataset(
        {name: values.reshape(shape + values.shape[1:]) for name, values in stacked.items()},
        dims | {"coef": ("term", "location")},
        term=terms,
        parcel=parcels,
        predictor=regression.predictor_names,
        covariate=np.array(names, str),
    )
    if not names:
        posterior = posterior.drop_dims("covariate")
    if len(parcels) == 1:
        posterior = posterior.isel(parcel=0, drop=True)
    centre = _stack([fit.image_centre for fit in fits], axis=0)
    constants = {
        "knot_basis": (("location", "knot"), basis),
        "parcel_label": ("location", labels),
        "predictor_centre": (("parcel", "predictor", "knot"), centre),
    }
    log_likelihood = np.sum([fit.completion.log_likelihood for fit in fits], axis=0).reshape(
        *shape, -1
    )
    acceptance = np.mean([fit.acceptance for fit in fits], axis=0)
    return Estimate(
        "MCMC",
        posterior,
        maps_from_draws(terms, mean, sd, posterior["coef"].values, residual_sd=residual_sd),
        {"constant_data": xr.Dataset(constants)}
        | _local_group(regression, labels, fits)
        | sampler_groups({"log_likelihood": log_likelihood, "acceptance_rate": acceptance}),
        {
            "thinning": fits[0].details["thinning"],
            "parcels": {str(p): fit.details for p, fit in zip(parcels, fits, strict=True)},
        },
        monitored=("predicted", "coef", "sigma"),
    )


def _local_group(
    regression: Regression, labels: np.ndarray, fits: list[ParcelFit]
) -> dict[str, xr.Dataset]:
    """The local coefficients' moments. Their draws would be as large as many studies."""
    if fits[0].local is None:
        return {}
    order, variables = np.argsort(np.argsort(labels, kind="stable")), {}
    for name in ("mean", "sd", "centre"):
        joined = np.hstack([getattr(fit.local, name) for fit in fits])
        variables[name] = (("predictor", "location"), joined[:, order])
    return {"local": xr.Dataset(variables, {"predictor": list(regression.predictor_names)})}


def _probes(
    fit: ParcelFit, predictors: np.ndarray, here: np.ndarray, scalars: np.ndarray
) -> np.ndarray:
    """Draws of the predicted images at a few pairs of a subject and a location."""
    subjects, places = np.arange(PROBES) % len(predictors), probe_places(len(here))
    images = np.stack([predictors[i][:, here] @ fit.basis - fit.image_centre for i in subjects], 1)
    factors = expected_factors(fit.draws, images.astype(np.float32), scalars[subjects])
    signal = (factors * (fit.basis[places] @ fit.draws["loadings"])).sum(axis=-1)
    if fit.local is not None:
        centred = predictors[subjects, :, here[places]].T - fit.local.centre[:, places]
        signal += np.einsum("dpk,pk->dk", fit.local.probed, centred)
    return (fit.completion.intercept[:, places] + signal).astype(np.float32)


def _stack(arrays: list[np.ndarray], axis: int) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.stack([np.pad(a, [(0, n) for n in shape - a.shape]) for a in arrays], axis)
