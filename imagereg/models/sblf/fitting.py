"""The fit of one parcel: tune, sample, and draw what the sampler had integrated out."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from imagereg.inference.chains import run_chains
from imagereg.inference.settings import Settings, precision, to_device
from imagereg.inference.trace import Arrays
from imagereg.messages import InputError
from imagereg.models.sblf import gibbs, tuning
from imagereg.models.sblf.problem import Parcel, Reduction
from imagereg.spatial.knots import basis_family

MOST_FACTORS = 20
_MOST_KNOTS = 100
_PADDING = 10
# Multiples of the natural bandwidth, in order of preference where errors tie.
_BANDWIDTHS = (1.0, 0.5, 2.0, 0.25)
_WORST_CONDITION = 1e12
_DRAW_BLOCK = 100
_RESIDUAL_DRAWS = 200


class Plan(NamedTuple):
    """What all parcels share. `kept` is the most draws to store from a chain."""

    factors: int | str
    knots: int | None
    bandwidth: float | str
    learned: bool
    settings: Settings
    dtype: str
    kept: int


class Tuned(NamedTuple):
    reduction: Reduction
    factors: int
    details: dict[str, Any]


class ParcelFit(NamedTuple):
    """Draws have chains and draws on one axis."""

    draws: Arrays
    intercept: np.ndarray  # (draw, location)
    residual_sd: np.ndarray  # (location,)
    log_likelihood: np.ndarray  # (draw, subject)
    acceptance: np.ndarray  # (chain, draw)
    basis: np.ndarray
    image_centre: np.ndarray
    details: dict[str, Any]


def number_of_knots(given: int | None, locations: int) -> int:
    """At most half the locations, so that the noise is seen apart from the basis."""
    return max(min(given, locations // 2) if given else min(_MOST_KNOTS, locations // 4), 1)


def tune(plan: Plan, parcel: Parcel) -> Tuned:
    """Settle the options that were left open."""
    knots = number_of_knots(plan.knots, parcel.domain.size)
    family = basis_family(parcel.domain, knots)
    bandwidth = family.natural if isinstance(plan.bandwidth, str) else plan.bandwidth
    _require_usable(basis := family.at(bandwidth), bandwidth, family.natural)
    reduction = Reduction(parcel, basis, plan.learned)
    most = min(knots, len(parcel.outcome) - 1)
    factors = min(MOST_FACTORS if isinstance(plan.factors, str) else plan.factors, most)
    details: dict[str, Any] = {"knots": knots}
    if isinstance(plan.factors, str) or isinstance(plan.bandwidth, str):
        short = Settings(plan.settings.seed, 1, 400, 200)
        pilot = _sample(reduction, factors, factors, short, 200)[0]
    if isinstance(plan.factors, str):
        counts = tuning.loading_counts(pilot["loadings"].mean(axis=0))
        errors = tuning.held_out_errors(reduction, pilot)
        chosen = {"elbow": tuning.elbow(counts), "prediction": 1 + tuning.first_as_good(errors)}
        details |= {"loading_counts": counts, "factor_errors": errors.mean(axis=1), **chosen}
        factors = chosen["elbow" if plan.factors == "elbow" else "prediction"]
    if isinstance(plan.bandwidth, str):
        widths = [family.natural * multiple for multiple in _BANDWIDTHS]
        reductions = [
            reduction,
            *(Reduction(parcel, family.at(b), plan.learned) for b in widths[1:]),
        ]
        errors = np.stack([tuning.held_out_errors(r, pilot)[factors - 1] for r in reductions])
        best = tuning.first_as_good(errors)
        reduction, bandwidth = reductions[best], widths[best]
        details |= {"bandwidths": widths, "bandwidth_errors": errors.mean(axis=1)}
    return Tuned(reduction, factors, details | {"factors": factors, "bandwidth": bandwidth})


def fit_parcel(plan: Plan, task: tuple[int, Parcel]) -> ParcelFit:
    """A task for `run_tasks`: the parcel comes with its number."""
    number, parcel = task
    settings = plan.settings
    if number:
        seed = int(np.random.SeedSequence([settings.seed, number]).generate_state(1)[0])
        settings = replace(settings.for_part(f"parcel{number}"), seed=seed)
    with precision(plan.dtype):
        reduction, factors, details = tune(plan._replace(settings=settings), parcel)
        padded = -(-factors // _PADDING) * _PADDING if isinstance(plan.factors, str) else factors
        draws, acceptance, thinning = _sample(reduction, factors, padded, settings, plan.kept)
    rng = np.random.default_rng([settings.seed, 2])
    blocks = [
        _complete(reduction, {k: v[start : start + _DRAW_BLOCK] for k, v in draws.items()}, rng)
        for start in range(0, acceptance.size, _DRAW_BLOCK)
    ]
    intercept, log_likelihood = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return ParcelFit(
        draws,
        intercept,
        _residual_sd(reduction, draws),
        log_likelihood,
        acceptance,
        reduction.basis,
        reduction.image_centre,
        details | {"thinning": thinning},
    )


def expected_factors(draws: Arrays, images: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """E η as (draw, subject, factor), from centred (predictor, subject, knot) projections."""
    summed = np.tensordot(draws["predictor_weight"], images, 1)
    return summed @ draws["factor_coef"] + scalars @ draws["factor_scalar_coef"]


def _require_usable(basis: np.ndarray, bandwidth: float, natural: float) -> None:
    if np.median(np.abs(basis).max(axis=1)) < 1e-6:
        fault = "the basis vanishes at most locations"
    elif bandwidth < natural and np.linalg.cond(basis) > _WORST_CONDITION:
        fault = "the basis functions are too wide to tell apart"
    else:
        return
    raise InputError(
        f"With bandwidth={bandwidth:g} {fault}. A value near {natural:.3g} suits these knots, "
        'or give "cv".'
    )


def _sample(
    reduction: Reduction, factors: int, padded: int, settings: Settings, kept: int
) -> tuple[Arrays, np.ndarray, int]:
    data = to_device(reduction.data(factors, padded))
    # Every parcel must thin alike, so the budget is in draws of this parcel's own size.
    shapes = jax.eval_shape(_first_record, data)
    values = sum(shape.size for shape in shapes.values()) + len(gibbs.Info._fields)
    budget = 4 * values * settings.num_chains * kept
    chains = run_chains(gibbs.SAMPLER, data, replace(settings, memory_budget=budget))
    flat = {name: np.concatenate(values) for name, values in chains.draws.items()}
    return reduction.restore(flat, factors), chains.stats["acceptance_rate"], chains.thinning


def _first_record(data: Any) -> Any:
    return gibbs.record(gibbs.init(jax.random.key(0), data), data)


def _residual_sd(reduction: Reduction, draws: Arrays) -> np.ndarray:
    """The sd of what the predictors leave at each location.

    Squares are averaged over draws, not taken about the posterior mean, which would be overfitted.
    """
    some = {name: values[:: -(-len(values) // _RESIDUAL_DRAWS)] for name, values in draws.items()}
    factors = expected_factors(some, reduction.images, reduction.scalars)
    coef, basis = factors @ some["loadings"].swapaxes(1, 2), reduction.basis
    mean = coef.mean(axis=0)
    spread = np.tensordot(coef - mean, coef - mean, ((0, 1), (0, 1))) / len(coef)
    squares = np.square(reduction.centred - mean @ basis.T).sum(axis=0)
    return np.sqrt((squares + ((basis @ spread) * basis).sum(axis=1)) / (len(mean) - 1))


def _complete(
    reduction: Reduction, draws: Arrays, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The intercept's draws, and log-likelihoods with η and θ integrated out."""
    basis, directions, subjects = reduction.basis, reduction.directions, len(reduction.centred)
    loadings, sigma, sigma_basis = (
        draws[name].astype(float) for name in ("loadings", "sigma", "sigma_basis")
    )
    number, knots, factors = loadings.shape
    # Under a flat prior, the intercept is the mean image less the mean of n subjects' errors.
    coef = (loadings @ rng.normal(size=(number, factors, 1)))[..., 0]
    coef += sigma_basis[:, None] * rng.normal(size=(number, knots))
    shift = coef @ basis.T + sigma[:, None] * rng.normal(size=(number, len(basis)))
    shift /= np.sqrt(subjects)

    reach, inside = directions.T @ basis, shift @ directions
    sd = np.sqrt(sigma[:, None] ** 2 + sigma_basis[:, None] ** 2 * np.square(reach).sum(axis=1))
    maps = reach @ loadings / sd[..., None]
    residual = (reduction.inside - inside[:, None]) / sd[:, None]
    residual -= expected_factors(draws, reduction.images, reduction.scalars) @ maps.swapaxes(1, 2)
    root = np.linalg.cholesky(np.eye(factors) + maps.swapaxes(1, 2) @ maps)
    explained = residual @ (maps @ np.linalg.inv(root).swapaxes(1, 2))
    outside = np.square(reduction.outside).sum(axis=1) - 2 * shift @ reduction.outside.T
    outside += (np.square(shift).sum(axis=1) - np.square(inside).sum(axis=1))[:, None]
    squares = np.square(residual).sum(-1) - np.square(explained).sum(-1)
    volume = np.log(sd).sum(axis=1) + np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    volume += (len(basis) - knots) * np.log(sigma) + len(basis) * np.log(2 * np.pi) / 2
    log_likelihood = -(squares + outside / sigma[:, None] ** 2) / 2 - volume[:, None]
    return (reduction.mean + shift).astype(np.float32), log_likelihood
