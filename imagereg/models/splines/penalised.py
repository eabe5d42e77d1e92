"""The penalised fit, in a basis that makes it diagonal.

With orthonormal splines of roughness κ_k, the images' scores S_k on spline k give

    θ_k = (XᵀX + κ_k diag ρ)⁻¹ XᵀS_k,

so a penalty, a fold or a resample costs one small solve a spline.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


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


def fit_scores(
    design: np.ndarray, scores: np.ndarray, roughness: np.ndarray, penalty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """θ as (column, spline), and (XᵀX + κ_k diag ρ)⁻¹ as (spline, column, column)."""
    moments: Any = (design.T @ design, pad(design.T @ scores).T)
    unit = penalty.max() or 1.0
    coef, inverse = solve(Moments(*moments), pad(roughness * unit), penalty / unit)
    splines = len(roughness)
    return np.asarray(coef, float)[:splines].T, np.asarray(inverse, float)[:splines]


def pad(array: np.ndarray) -> np.ndarray:
    """Zeros up to one of few lengths, so that the slices of a volume share compiled code."""
    size = array.shape[-1]
    length = max(1024, 1 << (size - 1).bit_length())
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - size)])
