"""From a regression to the standardised data of its program."""

from typing import NamedTuple

import numpy as np

from imagereg.components import noise
from imagereg.components.scaling import standardise
from imagereg.data.formula.regression import Regression
from imagereg.locationwise.sample import Sample
from imagereg.models.ping import residuals
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import ImageData, ImageUnits, Plan, ScalarData
from imagereg.runtime.messages import InputError, count
from imagereg.spatial import matern, tensor_splines
from imagereg.spatial.matern import Space, Torus

_MOST_SPLINES = 1000
# The prior median of σ for an image outcome, in noise sds for one sd of the term.
_TYPICAL_SCALE = 0.3
# Below this share of the typical noise sd, a map's prior sd falls in step with the noise. Images
# fade at their edges, and precise zeros there would set the prior and stall the solves.
_QUIET = 0.7
# For sampled noise. Rough components take many sweeps to become smooth, and their solves are the
# slowest. Variational steps start rough, or they miss a patch that only its edge gives away.
_FIRST_SMOOTHNESS_SCORE = 1.5


class Options(NamedTuple):
    """Those of the model's options that shape the data or the algorithms."""

    large_scale: int | None
    uneven_noise: bool
    tolerance: float
    max_iterations: int
    dense: bool


class Images(NamedTuple):
    """An image outcome, in units of its noise, and orthogonal to the adjusters."""

    outcome: np.ndarray  # (subject, location), with least squares' fit in the gaps
    observed: np.ndarray  # (subject, location)
    residuals: np.ndarray  # (subject, location), of least squares
    dof: float
    adjusters: np.ndarray  # (subject, adjuster): the intercept and the controls, orthonormal
    terms: np.ndarray  # (term, subject, 1 or location), each with a mean square of 1
    units: ImageUnits
    start: np.ndarray  # (term, 3): the first scores
    guess: np.ndarray  # (term, location): least squares, less two standard errors


def scalar_data(regression: Regression, space: Space, components: int) -> ScalarData:
    """The data for a scalar outcome, on the host."""
    subjects, channels, locations = regression.predictors.shape
    _require_subjects(subjects, len(regression.design.names))
    outcome, scalars, images, units = standardise(regression, np.float64)
    images = _embed(space, rounded(images).reshape(subjects, channels, locations).swapaxes(0, 1))
    prior = Prior(
        space, (channels * locations) ** -0.5 / 2, matern.typical_range(regression.domain)
    )
    return ScalarData(Plan(components), prior, rounded(outcome), scalars, images, units)


def has_flat_intercept(regression: Regression) -> bool:
    """Whether the intercept is only adjusted for. Alone in a formula, it is the map to find."""
    names = regression.design.names
    return names[:1] == ("Intercept",) and len(names + regression.predictor_names) > 1


def is_separable(regression: Regression) -> bool:
    """With too many image predictors to fit at each location, noise cannot be told from signal."""
    return len(regression.subjects) >= Sample.of(regression).columns + 2


def standard_images(regression: Regression, components: int, uneven_noise: bool) -> Images:
    """Take the intercept and the controls out of everything, and divide by the noise's sd."""
    first, design = int(has_flat_intercept(regression)), regression.design.values
    names = regression.design.names[first:] + regression.predictor_names
    if not names:
        raise InputError("The formula has no term to map. Add one, or keep the intercept.")
    adjusters = np.c_[design[:, :first], regression.controls.values]
    scalars = np.c_[adjusters, design[:, first:]]
    _require_subjects(len(design), scalars.shape[1])
    observed = np.isfinite(regression.outcome)
    separable = is_separable(regression)
    sample = Sample(scalars, regression.outcome, regression.predictors if separable else None)
    (outcome, leftover), dof = np.empty((2, *observed.shape)), np.empty(observed.shape[1], int)
    for fit in sample.fits():
        leftover[:, fit.where], dof[fit.where] = fit.residuals, fit.dof
        outcome[:, fit.where] = sample.fitted(fit.coef, fit.where)
    np.copyto(outcome, regression.outcome, where=observed)
    variance = np.sum(leftover**2, axis=0) / np.maximum(dof, 1)
    typical = np.sqrt(np.sum(leftover**2) / max(dof.sum(), 1))
    if typical <= 1e-7 * np.sqrt(np.mean(outcome**2)):
        raise InputError(
            f"The terms determine {regression.outcome_name!r} exactly, which leaves no noise to "
            "learn from. Remove the term that copies it."
        )
    unevenness = np.ones(len(variance))
    if uneven_noise and separable:
        unevenness[dof > 0] = rounded(noise.unevenness(variance[dof > 0], dof[dof > 0]))
    unit, damping = typical * unevenness, np.minimum(unevenness / _QUIET, 1)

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

    offset = basis.T @ outcome
    centred = outcome - basis @ offset
    units = ImageUnits(
        outcome=typical,
        unevenness=unevenness,
        damping=damping,
        coef=typical / term_scale,
        offset=rotation @ offset,
        rotation=rotation,
        overlap=rotation @ projection,
        intercept=np.zeros(first),
    )
    squares = np.maximum(np.sum(terms**2, axis=1), 0.1 * len(design))
    slopes = np.sum(terms * centred / typical, axis=1) / squares
    guess = np.maximum(np.abs(slopes) - 2 * unevenness / np.sqrt(squares), 0) / damping
    sizes = np.mean((guess + 0.1 / np.sqrt(squares)) ** (2 / components), axis=1) ** (
        components / 2
    )
    start = np.zeros((len(names), 3))
    start[:, 0] = np.log(sizes / _TYPICAL_SCALE) / 2
    return Images(
        outcome=rounded(centred / unit),
        observed=observed,
        residuals=rounded(leftover / unit),
        dof=dof.mean(),
        adjusters=basis,
        terms=rounded(terms),
        units=units,
        start=rounded(start),
        guess=rounded(np.sign(slopes) * guess),
    )


def image_prior(regression: Regression, space: Space) -> Prior:
    return Prior(space, _TYPICAL_SCALE, matern.typical_range(regression.domain))


def image_data(
    regression: Regression, space: Space, components: int, options: Options
) -> ImageData:
    """The data for an image outcome whose noise is sampled, on the host."""
    images = standard_images(regression, components, options.uneven_noise)
    prior, subjects = image_prior(regression, space), len(images.outcome)
    gain = images.units.gain
    if regression.predictor_names:
        directions, weights = None, images.terms * gain
    else:
        directions = images.terms / np.linalg.norm(images.terms, axis=1, keepdims=True)
        weights = np.tile(subjects**0.5 * gain, (len(images.terms), 1, 1))
    noise_start = np.zeros(4)
    if isinstance(space, Torus):
        noise_start = residuals.noise_start(prior, images.residuals, images.dof)
    gaps = not images.observed.all()
    return ImageData(
        plan=Plan(components, gaps),
        prior=prior,
        outcome=_embed(space, np.where(images.observed, images.outcome, 0)),
        observed=_embed(space, images.observed),
        adjusters=images.adjusters,
        directions=directions,
        weights=_embed(space, weights),
        splines=_splines(regression, space, options.large_scale),
        units=images.units,
        start=images.start + np.array([0, 0, _FIRST_SMOOTHNESS_SCORE]),
        noise_start=noise_start,
        guess=_embed(space, np.abs(images.guess)),
        imputations=-(-subjects // (3 if gaps or directions is None else 15)),
        tolerance=options.tolerance,
        max_iterations=options.max_iterations,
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


def rounded(values: np.ndarray) -> np.ndarray:
    """The chains amplify a change in the last bit, as a change of units would make."""
    return np.round(values * 2.0**22) / 2.0**22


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
