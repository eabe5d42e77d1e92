"""What follows from a parcel's draws: the intercept, log-likelihoods and the residuals' spread."""

from typing import NamedTuple

import numpy as np

from imagereg.inference.trace import Arrays
from imagereg.models.sblf.inputs import Reduction
from imagereg.models.sblf.local import local_effect, location_moments
from imagereg.runtime.stopping import check_stop
from imagereg.spatial.hermite import row_blocks

_BLOCK_ENTRIES = 2**21
_RESIDUAL_DRAWS = 100


class Completion(NamedTuple):
    intercept: np.ndarray  # (draw, location)
    log_likelihood: np.ndarray  # (draw, subject)
    residual_sd: np.ndarray  # (location,)


class _Left(NamedTuple):
    """The centred outcomes less the local term at the mean of its constants.

    A draw departs little from that, so its squares follow from sums, and lose no digits.
    """

    outcome: np.ndarray  # (subject, location)
    inside: np.ndarray  # (subject, knot): the same on the basis
    constant: np.ndarray  # (predictor,), empty without a local term
    gram: np.ndarray  # (subject, predictor, predictor): over the locations
    cross: np.ndarray  # (subject, predictor): the same with `outcome`

    @staticmethod
    def of(reduction: Reduction, draws: Arrays) -> "_Left":
        if "local_constant" not in draws:
            return _Left(reduction.centred, reduction.inside, *np.empty((3, 0)))
        images = reduction.standardised.values
        constant = draws["local_constant"].mean(axis=0)
        outcome = reduction.centred - (images @ constant).T
        gram, cross, _ = location_moments(images.swapaxes(0, 1), outcome)
        return _Left(outcome, outcome @ reduction.directions, constant, gram, cross)


def expected_factors(draws: Arrays, images: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """E η as (draw, subject, factor), from centred (predictor, subject, knot) projections."""
    summed = np.tensordot(draws["predictor_weight"], images, 1)
    return summed @ draws["factor_coef"] + scalars @ draws["factor_scalar_coef"]


def complete(reduction: Reduction, draws: Arrays, rng: np.random.Generator) -> Completion:
    """From draws as `Reduction.restore` gives them."""
    left = _Left.of(reduction, draws)
    number, width = len(draws["sigma"]), reduction.inside.size
    if "local_deviations" in draws:
        width = reduction.centred.size
    blocks = [
        _complete_block(reduction, left, _some(draws, rows), rng)
        for rows in row_blocks(number, width, _BLOCK_ENTRIES)
    ]
    intercept, log_likelihood = (np.concatenate(part) for part in zip(*blocks, strict=True))
    # Squares are averaged over draws, not taken about the posterior mean, which is overfitted.
    chosen = _spaced(number)
    squares = sum(
        _residual_squares(reduction, left, _some(draws, chosen[rows]))
        for rows in row_blocks(len(chosen), reduction.centred.size, _BLOCK_ENTRIES)
    )
    residual_sd = np.sqrt(squares / len(chosen) / (len(reduction.centred) - 1))
    return Completion(intercept, log_likelihood, residual_sd)


def widened_constants(reduction: Reduction, draws: Arrays) -> np.ndarray:
    """The draws of a, stretched wherever the sandwich over subjects exceeds their covariance.

    The model gives all subjects the same slopes and variance. Where they differ, it counts each
    of a subject's locations as fresh evidence.
    """
    constant, images = draws["local_constant"], reduction.standardised.values
    chosen = _spaced(len(constant))
    factors = expected_factors(_some(draws, chosen), reduction.images, reduction.scalars)
    coef = np.tensordot(factors, draws["loadings"][chosen], ((0, 2), (0, 2))) / len(chosen)
    residual = reduction.centred - coef @ reduction.basis.T - (images @ constant[chosen].mean(0)).T
    directions, variance = reduction.directions, np.square(draws["sigma"], dtype=float).mean()
    reach = directions.T @ reduction.basis
    maps = np.hstack(reach @ draws["loadings"][chosen]) / np.sqrt(len(chosen))
    covariance = maps @ maps.T + np.mean(draws["sigma_basis"] ** 2) * reach @ reach.T
    # Σ⁻¹ = (I − Q · shrink · Qᵀ) / σ_e²
    shrink = np.linalg.solve(covariance + variance * np.eye(len(reach)), covariance)
    whitened = residual - residual @ directions @ shrink @ directions.T
    scores = np.einsum("vip,iv->ip", images, whitened) / variance
    inside, flat = reduction.local_inside, images.reshape(-1, images.shape[2]).astype(float)
    information = flat.T @ flat - np.tensordot(inside @ shrink, inside, ((1, 2), (1, 2)))

    centred = constant - constant.mean(axis=0)
    unit, singular, axes = np.linalg.svd(centred, full_matrices=False)
    root = singular[:, None] * axes / np.sqrt(len(constant))
    excess = scores.T @ scores - information / variance
    values, vectors = np.linalg.eigh(root @ excess @ root.T)
    stretch = vectors * (np.sqrt(1 + values.clip(0)) - 1) @ vectors.T
    return constant + np.sqrt(len(constant)) * unit @ stretch @ root


def _spaced(number: int) -> np.ndarray:
    return np.arange(0, number, -(-number // _RESIDUAL_DRAWS))


def _some(draws: Arrays, chosen: slice | np.ndarray) -> Arrays:
    return {name: values[chosen] for name, values in draws.items()}


def _departures(reduction: Reduction, left: _Left, draws: Arrays) -> np.ndarray:
    """What each draw's local term adds to the one in `left`, as (draw, location, subject)."""
    images, constant = reduction.standardised.values, draws["local_constant"] - left.constant
    if "local_deviations" in draws:
        return local_effect(images, constant[:, None] + draws["local_deviations"]).mT
    return np.tensordot(constant, images, (1, 2))


def _less_local(
    reduction: Reduction, left: _Left, draws: Arrays, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes less each draw's local term and (draw, location) shift.

    Gives their (draw, subject) sums of squares, and their (draw, subject, knot) part on the basis.
    """
    if "local_deviations" in draws:
        whole = left.outcome - _departures(reduction, left, draws).mT - shift[:, None]
        return np.vecdot(whole, whole), np.tensordot(whole, reduction.directions, 1)
    squares = np.vecdot(left.outcome, left.outcome) - 2 * shift @ left.outcome.T
    squares += np.vecdot(shift, shift)[:, None]
    inside = left.inside - (shift @ reduction.directions)[:, None]
    if "local_constant" in draws:
        images, change = reduction.standardised.values, draws["local_constant"] - left.constant
        overlap = np.tensordot(shift.astype(np.float32), images, 1) - left.cross
        squares += np.vecdot(np.tensordot(change, left.gram, (1, 1)) + 2 * overlap, change[:, None])
        inside -= np.tensordot(change, reduction.local_inside, 1)
    return squares, inside


def _residual_squares(reduction: Reduction, left: _Left, draws: Arrays) -> np.ndarray:
    """Of what the predictors leave at each location, summed over the subjects and the draws."""
    check_stop()
    factors = expected_factors(draws, reduction.images, reduction.scalars)
    residual = reduction.basis @ draws["loadings"] @ factors.mT
    residual -= np.ascontiguousarray(left.outcome.T)
    if "local_constant" in draws:
        residual += _departures(reduction, left, draws)
    return np.vecdot(residual, residual).sum(axis=0, dtype=float)


def _complete_block(
    reduction: Reduction, left: _Left, draws: Arrays, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The intercept's draws, and log-likelihoods with η and θ integrated out."""
    check_stop()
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

    total, inside = _less_local(reduction, left, draws, shift)
    outside = total - np.vecdot(inside, inside)
    reach = directions.T @ basis
    sd = np.sqrt(sigma[:, None] ** 2 + sigma_basis[:, None] ** 2 * np.square(reach).sum(axis=1))
    maps = reach @ loadings / sd[..., None]
    residual = np.divide(inside, sd[:, None], out=inside)
    residual -= expected_factors(draws, reduction.images, reduction.scalars) @ maps.swapaxes(1, 2)
    root = np.linalg.cholesky(np.eye(factors) + maps.swapaxes(1, 2) @ maps)
    explained = residual @ (maps @ np.linalg.inv(root).swapaxes(1, 2))
    squares = np.vecdot(residual, residual) - np.vecdot(explained, explained)
    volume = np.log(sd).sum(axis=1) + np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    volume += (len(basis) - knots) * np.log(sigma) + len(basis) * np.log(2 * np.pi) / 2
    log_likelihood = -(squares + outside / sigma[:, None] ** 2) / 2 - volume[:, None]
    return (reduction.mean + shift).astype(np.float32), log_likelihood
