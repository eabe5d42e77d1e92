"""The fit of one parcel: tune, sample, and draw what the sampler had integrated out."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from imagereg.inference.chains import run_chains
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Arrays
from imagereg.models.sblf import gibbs, tuning
from imagereg.models.sblf.completion import Completion, complete, widened_constants
from imagereg.models.sblf.inputs import Parcel, Reduction
from imagereg.models.sblf.local import LocalFit, fit_local
from imagereg.models.sblf.program import Data
from imagereg.runtime.arrays import to_device
from imagereg.runtime.devices import precision
from imagereg.runtime.messages import InputError
from imagereg.spatial.knots import basis_family

MOST_FACTORS = 20
PROBES = 64
_MOST_KNOTS = 100
_PADDING = 10
# Multiples of the natural bandwidth, in order of preference where errors tie.
_BANDWIDTHS = (1.0, 0.5, 2.0, 0.25)
_WORST_CONDITION = 1e12
_PILOT_WARMUP = 200
_PILOT_DRAWS = 100


class Length(NamedTuple):
    """Of each chain."""

    samples: int  # unless the user gave a number
    kept: int  # the most draws to store


class Plan(NamedTuple):
    """What all parcels share."""

    factors: int | str
    knots: int | None
    bandwidth: float | str
    channels: np.ndarray  # (predictor, image): which image each predictor belongs to
    local: tuple[str, ...]  # the kinds of local term to choose from, simplest first
    prior: str
    robust: bool
    settings: Settings
    dtype: str
    length: Length
    varying_length: Length  # where the local coefficients vary over space


class Tuned(NamedTuple):
    reduction: Reduction
    factors: int
    local: LocalFit | None
    details: dict[str, Any]


class LocalMaps(NamedTuple):
    """The local coefficients c, in the user's units."""

    centre: np.ndarray  # of the predictors: (predictor, location), like the next two
    mean: np.ndarray
    sd: np.ndarray
    average: np.ndarray  # (draw, predictor): over the locations
    summed: np.ndarray  # (draw, image, location or 1): over each image's channels
    probed: np.ndarray  # (draw, predictor, probe): at the locations of `probe_places`


class ParcelFit(NamedTuple):
    """Draws have chains and draws on one axis."""

    draws: Arrays
    completion: Completion
    local: LocalMaps | None
    acceptance: np.ndarray  # (chain, draw)
    basis: np.ndarray
    image_centre: np.ndarray
    details: dict[str, Any]


def number_of_knots(given: int | None, locations: int) -> int:
    """At most half the locations, so that the noise is seen apart from the basis."""
    return max(min(given, locations // 2) if given else min(_MOST_KNOTS, locations // 4), 1)


def probe_places(locations: int) -> np.ndarray:
    """Where the predictions are watched for convergence."""
    return np.linspace(0, locations - 1, PROBES).astype(int)


def tune(plan: Plan, parcel: Parcel) -> Tuned:
    """Settle the options that were left open."""
    knots = number_of_knots(plan.knots, parcel.domain.size)
    family = basis_family(parcel.domain, knots)
    bandwidth = family.natural if isinstance(plan.bandwidth, str) else plan.bandwidth
    _require_usable(basis := family.at(bandwidth), bandwidth, family.natural)
    most = min(knots, len(parcel.outcome) - 1)
    factors = min(MOST_FACTORS if isinstance(plan.factors, str) else plan.factors, most)
    details: dict[str, Any] = {"knots": knots}
    piloted = isinstance(plan.factors, str) or (isinstance(plan.bandwidth, str) and factors > 0)
    tests = tuning.held_out_subjects(len(parcel.outcome), plan.settings.seed)
    tests = tests if piloted or plan.local[1:] else []
    residuals, kind = [tuning.less_local(parcel, test, plan.local) for test in tests], 0
    if plan.local[1:]:
        errors = np.hstack(list(map(tuning.local_errors, residuals, tests)))
        kind, details["local_errors"] = tuning.first_as_good(errors), errors.mean(axis=1)
    projected, first = parcel.project(basis), bandwidth
    if piloted:
        folds = [
            _pilot(plan, parcel._replace(outcome=left[kind]), test, basis, projected, factors)
            for left, test in zip(residuals, tests, strict=True)
        ]
        errors = tuning.held_out_errors(folds, basis)
    if isinstance(plan.factors, str):
        # Scalar terms act through the factors, and so does all else without a local term.
        least = int(bool(parcel.scalars.size) or not plan.local)
        loadings = [fold.pilot["loadings"].mean(axis=0) for fold in folds]
        counts = np.mean([tuning.loading_counts(values) for values in loadings], axis=0)
        chosen = {"elbow": tuning.elbow(counts)}
        chosen["prediction"] = least + tuning.first_as_good(errors[least:])
        details |= {"loading_counts": counts, "factor_errors": errors[1:].mean(axis=1), **chosen}
        details["no_factor_error"] = errors[0].mean()
        factors = chosen["elbow" if plan.factors == "elbow" else "prediction"]
    if isinstance(plan.bandwidth, str) and factors:
        widths = [family.natural * multiple for multiple in _BANDWIDTHS]
        tried = [errors, *(tuning.held_out_errors(folds, family.at(b)) for b in widths[1:])]
        best = tuning.first_as_good(np.array(tried)[:, factors])
        bandwidth, errors = widths[best], tried[best]
        details |= {"bandwidths": widths, "bandwidth_errors": np.mean(tried, axis=2)[:, factors]}
    if piloted:
        plain = [np.square(tuning.less_local(parcel, t, ())[0][t]).mean() for t in tests]
        details |= {"held_out_error": errors[factors].mean(), "mean_image_error": np.mean(plain)}
    if bandwidth != first:
        projected = parcel.project(basis := family.at(bandwidth))
    reduction, local = Reduction(parcel, basis, plan.prior, projected), None
    if plan.local:
        details["local"] = plan.local[kind]
        varying = plan.local[kind] == "varying"
        local = fit_local(reduction.standardised.values, reduction.centred, varying)
        if varying:
            details["local_sd"] = local.scale * reduction.standardised.gain
    return Tuned(reduction, factors, local, details | {"factors": factors, "bandwidth": bandwidth})


def fit_parcel(plan: Plan, task: tuple[int, Parcel]) -> ParcelFit:
    """A task for `run_tasks`: the parcel comes with its number."""
    number, parcel = task
    settings = plan.settings
    if number:
        seed = int(np.random.SeedSequence([settings.seed, number]).generate_state(1)[0])
        settings = replace(settings.for_part(f"parcel{number}"), seed=seed)
    with precision(plan.dtype):
        reduction, factors, local, details = tune(plan._replace(settings=settings), parcel)
        length = plan.varying_length if details.get("local") == "varying" else plan.length
        settings = settings.with_defaults(num_warmup=500, num_samples=length.samples)
        padded = -(-factors // _PADDING) * _PADDING if isinstance(plan.factors, str) else factors
        data = reduction.data(factors, max(padded, 1), local)
        draws, acceptance, thinning = _sample(data, settings, length.kept)
    draws = reduction.restore(draws, factors)
    if plan.robust and details.get("local") == "constant":
        draws["local_constant"] = widened_constants(reduction, draws).astype(np.float32)
    completion = complete(reduction, draws, np.random.default_rng([settings.seed, 2]))
    return ParcelFit(
        draws={name: values for name, values in draws.items() if not name.startswith("local")},
        completion=completion,
        local=None if local is None else _local_maps(reduction, draws, plan.channels),
        acceptance=acceptance,
        basis=reduction.basis,
        image_centre=reduction.image_centre,
        details=details | {"thinning": thinning, "own_scales": bool(factors and data.scale_spread)},
    )


def _pilot(
    plan: Plan,
    parcel: Parcel,
    test: np.ndarray,
    basis: np.ndarray,
    projected: np.ndarray,
    factors: int,
) -> tuning.Fold:
    """One short chain without the `test` subjects, which weighs the predictors."""
    reduction = Reduction(parcel.subset(~test), basis, plan.prior, projected[:, ~test])
    short = Settings(plan.settings.seed, 1, _PILOT_WARMUP, _PILOT_DRAWS)
    draws = _sample(reduction.data(factors, factors), short, _PILOT_DRAWS)[0]
    draws = reduction.restore(draws, factors)
    weights = draws["predictor_weight"].mean(axis=0, dtype=float)
    summed = np.array([weights @ images for images in parcel.predictors])
    return tuning.Fold(test, parcel.outcome, summed, parcel.scalars, draws)


def _local_maps(reduction: Reduction, draws: Arrays, channels: np.ndarray) -> LocalMaps:
    _, centre, gain = reduction.standardised
    coef = draws["local_constant"][:, None].astype(np.float32)
    coef = (coef + draws.get("local_deviations", 0)) * gain.astype(np.float32)
    mean, sd = (np.broadcast_to(f(coef, 0, float).T, centre.shape) for f in (np.mean, np.std))
    summed, probed = (x.mT for x in (coef @ channels, coef[:, probe_places(coef.shape[1])]))
    return LocalMaps(centre, mean, sd, average=coef.mean(axis=1), summed=summed, probed=probed)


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


def _sample(data: Data, settings: Settings, kept: int) -> tuple[Arrays, np.ndarray, int]:
    data = to_device(data)
    # Every parcel must thin alike, so the budget is in draws of this parcel's own size.
    shapes = jax.eval_shape(_first_record, data)
    values = sum(shape.size for shape in shapes.values()) + len(gibbs.Info._fields)
    budget = 4 * values * settings.num_chains * kept
    chains = run_chains(gibbs.SAMPLER, data, replace(settings, memory_budget=budget))
    flat = {name: np.concatenate(values) for name, values in chains.draws.items()}
    return flat, chains.stats["acceptance_rate"], chains.thinning


def _first_record(data: Any) -> Any:
    return gibbs.record(gibbs.init(jax.random.key(0), data), data)
