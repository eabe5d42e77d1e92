"""The penalised fit and its cross-validation, in a basis that makes both diagonal.

With orthonormal splines of roughness κ_k, the images' scores S_k on spline k give

    θ_k = (XᵀX + κ_k diag ρ)⁻¹ XᵀS_k,

so a penalty, a fold or a resample costs one small solve a spline.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imagereg.inference.least_squares import least_squares
from imagereg.inference.settings import to_device

_CANDIDATES = 64
_PASSES = 3
# Keeps a fold solvable when it lacks a level of a factor. The design has unit mean square.
_RIDGE = 1e-4


class Moments(NamedTuple):
    """All that the fit needs of a set of subjects. Folds add a leading axis."""

    gram: Float[Array, "column column"]
    cross: Float[Array, "spline column"]


def covariances(gram: Array, roughness: Array, penalty: Array) -> Array:
    """(XᵀX + κ_k diag ρ)⁻¹ for each spline."""
    return jax.vmap(lambda kappa: jnp.linalg.inv(gram + jnp.diag(kappa * penalty)))(roughness)


@jax.jit
def solve(moments: Moments, roughness: Array, penalty: Array) -> tuple[Array, Array]:
    """The (spline, column) coefficients, and their `covariances`."""
    inverse = covariances(moments.gram, roughness, penalty)
    return (inverse * moments.cross[:, None]).sum(axis=-1), inverse


@jax.jit
def search(train: Moments, test: Moments, roughness: Array, grid: Array, columns: Array) -> Array:
    """Minimise the held-out error over the penalty of each of `columns` in turn."""

    def change(train: Moments, test: Moments, others: Array, column: Array) -> Array:
        # One penalty is a rank-one update, which moves θ_k along a line. The error is a parabola.
        coef, inverse = solve(train, roughness, others)
        line = inverse[:, column]
        weight = grid[:, None] * roughness
        step = coef[:, column] * weight / (1 + weight * line[:, column])
        slope = (line * (test.cross - coef @ test.gram)).sum(axis=1)
        curvature = (line * (line @ test.gram)).sum(axis=1)
        return (step * (2 * slope + step * curvature)).sum(axis=1)

    def update(penalty: Array, column: Array) -> tuple[Array, None]:
        errors = jax.vmap(change, (0, 0, None, None))(
            train, test, penalty.at[column].set(0), column
        )
        return penalty.at[column].set(grid[errors.sum(axis=0).argmin()]), None

    return jax.lax.scan(update, jnp.zeros(train.gram.shape[-1]), columns)[0]


def fit_scores(
    design: np.ndarray, scores: np.ndarray, roughness: np.ndarray, penalty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """θ as (column, spline), and (XᵀX + κ_k diag ρ)⁻¹ as (spline, column, column)."""
    moments: Any = (design.T @ design, _pad(design.T @ scores).T)
    unit = penalty.max() or 1.0
    coef, inverse = solve(
        Moments(*to_device(moments)), *to_device((_pad(roughness * unit), penalty / unit))
    )
    splines = len(roughness)
    return np.asarray(coef, float)[:splines].T, np.asarray(inverse, float)[:splines]


def cross_validate(
    design: np.ndarray, scores: np.ndarray, roughness: np.ndarray, fold: np.ndarray, terms: int
) -> np.ndarray:
    """A penalty for each of the first `terms` columns. `fold` numbers each subject's fold."""
    rough = roughness[roughness > 0]
    if not len(rough):
        return np.zeros(design.shape[1])
    # From leaving nearly every spline alone, to shrinking even the smoothest a hundredfold.
    unit = np.quantile(rough, 0.9)
    grid = len(design) * np.geomspace(0.01, 100 * unit / rough.min(), _CANDIDATES)
    scores = _pad(scores / (np.abs(scores).max() or 1))
    members = [fold == k for k in range(fold.max() + 1)]
    gram = np.array([design[rows].T @ design[rows] for rows in members])
    cross = np.array([scores[rows].T @ design[rows] for rows in members])
    whole = np.linalg.solve(gram.sum(axis=0), cross.sum(axis=0).T).T
    train = (
        gram.sum(axis=0) - gram + _RIDGE * np.eye(design.shape[1]),
        cross.sum(axis=0) - cross + _RIDGE * whole,
    )
    sizes = np.bincount(fold)[:, None, None]
    chosen = search(
        Moments(*to_device(train)),
        Moments(*to_device((gram / sizes, cross / sizes))),
        *to_device((_pad(roughness / unit), grid, np.tile(np.arange(terms), _PASSES))),
    )
    return np.asarray(chosen, float) / unit


def corridor_ceiling(
    design: np.ndarray, images: np.ndarray, scores: np.ndarray, roughness: np.ndarray
) -> np.ndarray:
    """The largest penalty that a corridor may use, for each column.

    A cross-validated penalty can leave a large bias, and it adapts to chance patterns in the
    estimate, which a corridor then takes for real. The ceiling depends on the residuals alone.
    It keeps a twelfth of the splines' degrees of freedom, and more while white noise adds only
    2% to the variance, as there is then little to gain by smoothing.
    """
    fit, rough = least_squares(design, scores), roughness[roughness > 0]
    smooth, spare = fit.variance.sum(), images.shape[1] - len(roughness)
    if not len(rough) or not spare:
        return np.zeros(design.shape[1])
    white = (least_squares(design, images).variance.sum() - smooth) / spare
    weights = np.r_[0, np.geomspace(0.01 / rough.max(), 100 / rough.min(), 400)]
    freedom = (1 / (1 + np.outer(weights, roughness))).sum(axis=1)
    enough = (freedom >= len(roughness) / 12) & (
        white * freedom >= 0.02 * (smooth - white * len(roughness))
    )
    return weights[enough].max(initial=0) / np.diag(fit.unscaled)


def _pad(array: np.ndarray) -> np.ndarray:
    """Zeros up to one of few lengths, so that the slices of a volume share compiled code."""
    size = array.shape[-1]
    length = max(1024, 1 << (size - 1).bit_length())
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - size)])
