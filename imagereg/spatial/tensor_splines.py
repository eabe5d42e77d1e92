"""Outer products of B-splines, for variation on the scale of the whole image."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.interpolate import BSpline


class TensorSplines(NamedTuple):
    """A (site, function) basis Z that is the Kronecker product of `factors`."""

    factors: tuple[Any, ...]

    @property
    def functions(self) -> int:
        return int(np.prod([factor.shape[1] for factor in self.factors]))

    def expand(self, weights: Array) -> Array:
        """Z·weights, for each row."""
        return _kronecker([factor.T for factor in self.factors], weights)

    def project(self, fields: Array) -> Array:
        """Zᵀ·field, for each row."""
        return _kronecker(list(self.factors), fields)

    def variance(self, covariance: Array) -> Array:
        """The diagonal of Z·covariance·Zᵀ."""
        if len(self.factors) == 1:
            return jnp.sum(self.factors[0] @ covariance * self.factors[0], axis=1)
        counts, axes = [factor.shape[1] for factor in self.factors], len(self.factors)
        paired = covariance.reshape(counts * 2).transpose(
            np.arange(2 * axes).reshape(2, -1).T.ravel()
        )
        squares = [(f[:, :, None] * f[:, None]).reshape(len(f), -1).T for f in self.factors]
        return _kronecker(squares, paired.reshape(1, -1))[0]


def on_grid(box: np.ndarray, shape: tuple[int, ...], per_axis: int) -> TensorSplines:
    """Splines over the first `box` cells of a grid of this shape, and zero beyond them."""
    return TensorSplines(
        tuple(
            np.pad(_splines(np.arange(used), per_axis), ((0, length - used), (0, 0)))
            for used, length in zip(box, shape, strict=True)
        )
    )


def at_points(coords: np.ndarray, per_axis: int) -> TensorSplines:
    """Splines over the bounding box of (location, axis) coordinates."""
    basis = np.ones((len(coords), 1))
    for axis in coords.T[np.ptp(coords, axis=0) > 0]:
        basis = (basis[:, :, None] * _splines(axis, per_axis)[:, None]).reshape(len(coords), -1)
    return TensorSplines((basis,))


def _splines(positions: np.ndarray, number: int) -> np.ndarray:
    degree = min(3, number - 1)
    knots = np.r_[np.zeros(degree), np.linspace(0, 1, number - degree + 1), np.ones(degree)]
    unit = (positions - positions.min()) / (np.ptp(positions) or 1)
    return BSpline.design_matrix(unit, knots, degree).toarray()


def _kronecker(matrices: list[Any], rows: Array) -> Array:
    values = rows.reshape(len(rows), *(len(matrix) for matrix in matrices))
    for matrix in matrices:
        values = jnp.einsum("bi...,ij->b...j", values, matrix)
    return values.reshape(len(rows), -1)
