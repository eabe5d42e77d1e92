"""The one factorisation of a design, from which come its rank, its fits and its leverages."""

from typing import NamedTuple

import numpy as np

# Among columns of unit length, a direction with a smaller singular value is absent. At this
# limit, rounding in float64 still leaves seven digits of a coefficient.
_TOLERANCE = 1e-9


class Factorisation(NamedTuple):
    """X · root = basis, so that root · rootᵀ = (XᵀX)⁻¹ and β̂ = root · basisᵀ y.

    Any leading axes run over designs. Below full rank the inverse is a pseudo-inverse.
    """

    basis: np.ndarray  # (..., row, column): spans the design, with orthonormal or zero columns
    root: np.ndarray  # (..., column, column)

    @property
    def rank(self) -> np.ndarray:
        return self.root.any(axis=-2).sum(axis=-1)

    @property
    def unscaled(self) -> np.ndarray:
        """(XᵀX)⁻¹."""
        return self.root @ self.root.mT

    def coef(self, values: np.ndarray) -> np.ndarray:
        """Least squares of (row, ·) values on the design."""
        return self.root @ (self.basis.mT @ values)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """(row, ·) values less their least-squares fit."""
        return values - self.basis @ (self.basis.mT @ values)

    def leverage(self, rows: np.ndarray) -> np.ndarray:
        """xᵀ(XᵀX)⁻¹x for each row x: the variance of the fit at x, over that of the noise."""
        return np.square(rows @ self.root).sum(axis=-1)


def factorise(design: np.ndarray) -> Factorisation:
    """Factorise (..., row, column) values by the SVD of their columns at unit length.

    At full rank the basis is the one nearest to those columns (Löwdin 1950). Unlike the singular
    vectors it is unique, so rounding or a change of units cannot turn it.
    """
    norms = np.linalg.norm(design, axis=-2, keepdims=True)
    norms[norms == 0] = 1
    left, singular, right = np.linalg.svd(design / norms, full_matrices=False)
    kept = singular > _TOLERANCE
    basis = left * kept[..., None, :]
    root = right.mT * (kept / np.maximum(singular, _TOLERANCE))[..., None, :] / norms.mT
    if design.shape[-2] < design.shape[-1]:
        return Factorisation(basis, root)
    turn = np.where(kept[..., -1:, None], right, np.eye(design.shape[-1]))
    return Factorisation(basis @ turn, root @ turn)
