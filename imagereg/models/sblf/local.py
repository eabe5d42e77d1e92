"""The local term Σ_p c_p(v) X_ip(v), with c_p(v) ~ N(a_p, τ_p²), in closed form.

This estimate sets the scales τ_p, stands in for the posterior mean while tuning, and starts the
chains. Its likelihood takes the locations as independent, once the few patterns along which
subjects' residuals differ most have been projected out.
"""

from typing import NamedTuple

import numpy as np

from imagereg.stopping import check_stop

_MOST_PATTERNS = 10
_SUBJECTS_PER_PATTERN = 5
_ROUNDS = 2
_STEPS = 6
# Enough locations to know each τ_p to a few percent.
_SAMPLED_LOCATIONS = 500


class Standardised(NamedTuple):
    """Predictor images, centred at each location and with a mean square of 1."""

    values: np.ndarray  # (location, subject, predictor)
    centre: np.ndarray  # (predictor, location)
    gain: np.ndarray  # (predictor,): 1 over the user's unit, or 0 for an image that never varies


class LocalFit(NamedTuple):
    """In the outcome's units, for standardised predictors."""

    constant: np.ndarray  # a, (predictor,)
    coef: np.ndarray  # c, (location, predictor)
    scale: np.ndarray  # τ, (predictor,)


def standardise(predictors: np.ndarray, rows: np.ndarray | slice = slice(None)) -> Standardised:
    """All the (subject, predictor, location) images, by the means and spreads of some `rows`."""
    centre = predictors[rows].mean(axis=0, dtype=float)
    values = np.empty((centre.shape[1], *predictors.shape[:2]), np.float32)
    gain = np.zeros(len(centre))
    for k, mean in enumerate(centre):
        centred = predictors[:, k] - mean
        if np.ptp(centred[rows], axis=0).any():
            gain[k] = np.square(centred[rows]).mean() ** -0.5
        values[..., k] = gain[k] * centred.T
    return Standardised(values, centre, gain)


def local_effect(images: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """(..., subject, location) values of the term, from (..., location, predictor) coefficients."""
    return np.einsum("vip,...vp->...iv", images, coef.astype(images.dtype), optimize=True)


def fit_local(images: np.ndarray, outcome: np.ndarray, varying: bool) -> LocalFit:
    """Empirical Bayes, from centred (subject, location) outcomes. Unless `varying`, τ is 0."""
    unit = np.sqrt(np.square(outcome).mean()) or 1.0
    outcome = outcome / unit
    fit = _regress(images, outcome, np.empty((len(outcome), 0)), varying)
    for _ in range(_ROUNDS):
        # The patterns come from residuals, as the outcome's own would hold the local term too.
        scores = leading_scores(outcome - local_effect(images, fit.coef))
        fit = _regress(images, outcome, scores, varying)
    return LocalFit(*(unit * values for values in fit))


def leading_scores(residual: np.ndarray) -> np.ndarray:
    """Orthonormal (subject, pattern) scores on the principal components that stand out.

    Each costs the local term a subject, so none is taken that white noise could have made: the
    bound is Gavish and Donoho's (2014), from the median singular value.
    """
    values, vectors = np.linalg.eigh(residual @ residual.T)
    rank, ratio = min(residual.shape), min(residual.shape) / max(residual.shape)
    bound = np.polyval([0.56, -0.95, 1.82, 1.43], ratio) ** 2 * np.median(values[-rank:])
    number = min(_MOST_PATTERNS, rank // _SUBJECTS_PER_PATTERN, (values > bound).sum())
    return vectors[:, len(residual) - number :]


def _regress(
    images: np.ndarray, outcome: np.ndarray, nuisance: np.ndarray, varying: bool
) -> LocalFit:
    """Ridge regression at each location, with variances by MacKay's (1992) fixed point."""
    size, subjects, predictors = images.shape
    outcome = outcome - nuisance @ (nuisance.T @ outcome)
    along = (nuisance.T.astype(np.float32) @ images).astype(float)
    cross = np.einsum("vip,iv->vp", images, outcome)
    squares, rows = np.square(outcome).sum(axis=0), subjects - 1 - nuisance.shape[1]
    if varying:
        gram = np.array([x.T @ x.astype(float) for x in images]) - along.mT @ along
    else:
        # One coefficient for all locations needs only the sums over them.
        flat, along = images.reshape(-1, predictors).astype(float), along.reshape(-1, predictors)
        gram, cross = (flat.T @ flat - along.T @ along)[None], cross.sum(axis=0, keepdims=True)
        squares, rows = squares.sum(keepdims=True), rows * size

    some = np.random.default_rng(0).permutation(len(gram))[:_SAMPLED_LOCATIONS]
    noise = max(squares.mean() / rows, 1e-12)
    spread, prior = np.full(predictors, varying * noise / subjects), np.ones(predictors)
    for chosen in [*[some] * _STEPS, slice(None)]:
        check_stop()
        products, shift = gram[chosen] / noise, cross[chosen][..., None] / noise
        left = np.linalg.inv(np.eye(predictors) + products * spread)
        covariance = np.linalg.inv((left @ products).sum(axis=0) + np.diag(1 / prior))
        constant = covariance @ (left @ shift).sum(axis=0)
        deviation = spread[:, None] * (left @ (shift - products @ constant))
        coef, freedom = constant + deviation, len(left) - np.einsum("vpp->p", left)
        explained = noise * (coef * (2 * shift - products @ coef)).sum()
        remaining = max(rows * len(left) - freedom.sum(), 1)
        noise = max((squares[chosen].sum() - explained) / remaining, 1e-6)
        spread = np.square(deviation[..., 0]).sum(axis=0) / np.maximum(freedom, 1e-9)
        prior = constant[:, 0] ** 2 + np.diag(covariance)
    everywhere = np.broadcast_to(coef[..., 0], (size, predictors))
    return LocalFit(constant[:, 0], everywhere, np.sqrt(spread))
