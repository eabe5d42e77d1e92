"""From a regression to the standardised data of its program."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, special

from imagereg.data.regression import Regression
from imagereg.inference.least_squares import least_squares
from imagereg.inference.standardise import standardise
from imagereg.messages import InputError, count
from imagereg.models.ping.prior import LEAST_NUGGET, MOST_SMOOTHNESS, Prior
from imagereg.models.ping.program import ImageData, ImageUnits, Plan, ScalarData
from imagereg.spatial import matern, tensor_splines
from imagereg.spatial.matern import Space, Torus

_MOST_SPLINES = 1000
# Rough components take many sweeps to become smooth, and their solves are the slowest.
_FIRST_SMOOTHNESS_SCORE = 1.5


class ImageOptions(NamedTuple):
    large_scale: int | None
    uneven_noise: bool
    tolerance: float
    max_iterations: int


def scalar_data(regression: Regression, space: Space, components: int) -> ScalarData:
    """The data for a scalar outcome, on the host."""
    subjects, channels, locations = regression.predictors.shape
    _require_subjects(subjects, len(regression.design.names))
    outcome, scalars, images, units = standardise(regression, np.float64)
    images = _embed(space, images.reshape(subjects, channels, locations).swapaxes(0, 1))
    prior = Prior(
        space, (channels * locations) ** -0.5 / 2, matern.typical_range(regression.domain)
    )
    return ScalarData(Plan(components), prior, outcome, scalars, images, units)


def has_flat_intercept(regression: Regression) -> bool:
    """Whether the intercept is only adjusted for. Alone in a formula, it is the map to find."""
    names = regression.design.names
    return names[:1] == ("Intercept",) and len(names + regression.predictor_names) > 1


def image_data(
    regression: Regression, space: Space, components: int, options: ImageOptions
) -> ImageData:
    """The data for an image outcome, on the host."""
    first, design = int(has_flat_intercept(regression)), regression.design.values
    names = regression.design.names[first:] + regression.predictor_names
    if not names:
        raise InputError("The formula has no term to map. Add one, or keep the intercept.")
    adjusters = np.c_[design[:, :first], regression.controls.values]
    scalars = np.c_[adjusters, design[:, first:]]
    _require_subjects(len(design), scalars.shape[1])
    observed = np.isfinite(regression.outcome)
    _require_coverage(adjusters, observed)
    outcome = _filled(regression.outcome, observed, adjusters)
    fit = least_squares(scalars, outcome)
    dof = np.maximum(observed.sum(axis=0) - scalars.shape[1], 1)
    variance = fit.variance * fit.dof / dof
    typical = np.sqrt(variance.mean())
    if typical <= 1e-7 * np.sqrt(np.mean(outcome**2)):
        raise InputError(
            f"The terms determine {regression.outcome_name!r} exactly, which leaves no noise to "
            "learn from. Remove the term that copies it."
        )
    unevenness = _unevenness(variance, dof) if options.uneven_noise else np.ones(len(variance))
    unit = typical * unevenness

    basis, triangle = np.linalg.qr(adjusters)
    rotation = np.linalg.inv(triangle)
    terms = design[:, first:].T[:, :, None]
    if regression.predictor_names:
        spread = np.broadcast_to(terms, (len(terms), *outcome.shape))
        terms = np.concatenate([spread, regression.predictors.swapaxes(0, 1)])
    projection, size = basis.T @ terms, np.sqrt(np.mean(terms**2, axis=(1, 2)))
    terms = terms - basis @ projection
    term_scale = np.sqrt(np.mean(terms**2, axis=(1, 2)))
    for name in np.array(names)[term_scale <= 1e-7 * size]:
        raise InputError(f"{str(name)!r} does not vary, given the intercept and the controls.")
    terms /= term_scale[:, None, None]
    directions, weights = None, terms / unevenness if regression.predictor_names else None
    if weights is None:
        directions = terms / len(design) ** 0.5
        weights = np.tile(len(design) ** 0.5 / unevenness, (len(terms), 1, 1))

    offset = basis.T @ outcome
    centred = outcome - basis @ offset
    units = ImageUnits(
        typical,
        unevenness,
        typical / term_scale,
        rotation @ offset,
        rotation,
        rotation @ projection,
        np.zeros(first),
    )
    prior = Prior(space, 0.3, matern.typical_range(regression.domain))
    start = np.zeros((len(names) + 1, 4))
    squares = np.maximum(np.sum(terms**2, axis=1), 0.1 * len(design))
    slopes = np.abs(np.sum(terms * centred / typical, axis=1)) / squares
    guess = np.maximum(slopes - 2 * unevenness / np.sqrt(squares), 0)
    sizes = np.mean((guess + 0.1 / np.sqrt(squares)) ** (2 / components), axis=1) ** (
        components / 2
    )
    start[:-1, 0], start[:-1, 2] = np.log(sizes / prior.scale) / 2, _FIRST_SMOOTHNESS_SCORE
    if isinstance(space, Torus):
        start[-1] = _noise_start(space, prior.range, (outcome - scalars @ fit.coef) / unit, fit.dof)
    gaps = not observed.all()
    return ImageData(
        Plan(components, gaps),
        prior,
        _embed(space, np.where(observed, centred / unit, 0)),
        _embed(space, observed),
        basis,
        directions,
        _embed(space, weights),
        _splines(regression, space, options.large_scale),
        units,
        start,
        _embed(space, guess),
        -(-len(design) // (3 if gaps or directions is None else 15)),
        options.tolerance,
        options.max_iterations,
    )


def _embed(space: Space, values: np.ndarray) -> np.ndarray:
    full = np.zeros((*values.shape[:-1], space.size), values.dtype)
    full[..., space.index] = values
    return full


def _require_subjects(subjects: int, columns: int) -> None:
    if subjects < columns + 2:
        raise InputError(
            f"{count(subjects, 'subject')} cannot support {count(columns, 'scalar term')} and "
            "the noise. Remove terms, or add subjects."
        )


def _require_coverage(adjusters: np.ndarray, observed: np.ndarray) -> None:
    """A flat prior needs the subjects seen at each location to determine the adjusters."""
    partial = observed[:, ~observed.all(axis=0)]
    if not partial.size or not adjusters.shape[1]:
        return
    basis = np.linalg.qr(adjusters)[0]
    smallest = np.linalg.eigvalsh(np.einsum("nl,na,nb->lab", partial, basis, basis))[:, 0]
    if short := int((smallest < 1e-8).sum()):
        raise InputError(
            f"At {count(short, 'location')} too few subjects are observed to estimate the "
            "intercept and the controls. Give a mask without them, or use fewer controls."
        )


def _filled(outcome: np.ndarray, observed: np.ndarray, adjusters: np.ndarray) -> np.ndarray:
    """The outcome with the adjusters' fit in its gaps, for scales and starting values alone."""
    filled = np.where(observed, outcome, 0).astype(float)
    partial = ~observed.all(axis=0)
    if partial.any() and adjusters.shape[1]:
        basis = np.linalg.qr(adjusters)[0]
        gram = np.einsum("nl,na,nb->lab", observed[:, partial], basis, basis)
        coef = np.linalg.solve(gram, (filled[:, partial].T @ basis)[..., None])[..., 0]
        filled[:, partial] += ~observed[:, partial] * (basis @ coef.T)
    return filled


def _unevenness(variance: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Each location's sd over the typical one, shrunk to 1 by what chance alone would show."""
    logs = np.log(np.maximum(variance / variance.mean(), 1e-6))
    logs -= special.digamma(dof / 2) - np.log(dof / 2)
    chance = special.polygamma(1, dof / 2)
    # In smooth noise the observed spread is itself uncertain, so a small excess counts for none.
    excess = logs.var() - chance.mean()
    if excess < chance.mean() / 2:
        return np.ones(len(logs))
    shrunk = np.exp(excess / (excess + chance) * (logs - logs.mean()))
    return np.sqrt(shrunk / shrunk.mean())


def _splines(
    regression: Regression, space: Space, per_axis: int | None
) -> tensor_splines.TensorSplines | None:
    if per_axis is None:
        return None
    axes = len(space.shape) if isinstance(space, Torus) else regression.domain.coords.shape[1]
    if per_axis**axes > _MOST_SPLINES:
        raise InputError(
            f"large_scale={per_axis} makes {per_axis**axes:,} splines, and at most "
            f"{_MOST_SPLINES:,} can share a covariance. Lower it."
        )
    if isinstance(space, Torus):
        box = np.max(np.unravel_index(space.index, space.shape), axis=1) + 1
        return tensor_splines.on_grid(box, space.shape, per_axis)
    return tensor_splines.at_points(regression.domain.coords, per_axis)


def _noise_start(space: Torus, typical: float, residuals: np.ndarray, dof: int) -> np.ndarray:
    """Scores whose expected periodogram, through a tapered mask, fits the residuals'.

    The imputed noise and its parameters hold each other back, so a far start would cost many
    sweeps.
    """
    inside = _embed(space, np.ones(residuals.shape[1])).reshape(space.shape)
    taper = inside * ndimage.gaussian_filter(inside, 1.5, mode="wrap") ** 4
    taper /= np.linalg.norm(taper)
    power = sum(
        np.abs(fft.rfftn(taper * _embed(space, row).reshape(space.shape))) ** 2 for row in residuals
    )
    window = fft.irfftn(np.abs(fft.rfftn(taper)) ** 2, space.shape)
    laplacian = space.laplacian.reshape(space.shape)[..., : space.shape[-1] // 2 + 1]
    limit = np.log(MOST_SMOOTHNESS)

    def misfit(scores: np.ndarray) -> float:
        length = typical * np.exp(4 * np.tanh(scores[1] / 4))
        order = np.exp(limit * np.tanh(scores[2] / limit))
        nugget = LEAST_NUGGET + (1 - LEAST_NUGGET) * special.expit(2 * scores[3])
        spectrum = (1 + length**2 / (9 * order) * laplacian) ** -(order + len(space.shape) / 2)
        lags = fft.irfftn(spectrum, space.shape)
        smooth = fft.rfftn(lags / lags.flat[0] * window).real
        expected = np.exp(2 * scores[0]) * (nugget + (1 - nugget) * smooth)
        penalty = scores @ scores / (dof * residuals.shape[1])
        return float(np.mean(power / dof / expected + np.log(expected)) + penalty)

    found = optimize.minimize(
        misfit, np.zeros(4), method="L-BFGS-B", bounds=[(-4, 4)] * 4, options={"maxiter": 30}
    )
    # Rounded, so that the chains do not depend on the last bits of the search.
    return np.round(found.x, 2)
