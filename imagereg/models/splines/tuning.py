"""The penalties: by cross-validation for the estimate, and under a ceiling for the corridor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imagereg.components.least_squares import least_squares
from imagereg.models.splines.penalised import Moments, pad, solve
from imagereg.runtime.compiling import jit

_CANDIDATES = 64
_PASSES = 3
# Keeps a fold solvable when it lacks a level of a factor. The design has unit mean square.
_RIDGE = 1e-4


@jit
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
    scores = pad(scores / (np.abs(scores).max() or 1))
    members = [fold == k for k in range(fold.max() + 1)]
    gram = np.array([design[rows].T @ design[rows] for rows in members])
    cross = np.array([scores[rows].T @ design[rows] for rows in members])
    whole = np.linalg.solve(gram.sum(axis=0), cross.sum(axis=0).T).T
    train: Any = (
        gram.sum(axis=0) - gram + _RIDGE * np.eye(design.shape[1]),
        cross.sum(axis=0) - cross + _RIDGE * whole,
    )
    sizes = np.bincount(fold)[:, None, None]
    test: Any = (gram / sizes, cross / sizes)
    columns = np.tile(np.arange(terms), _PASSES)
    chosen = search(Moments(*train), Moments(*test), pad(roughness / unit), grid, columns)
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
