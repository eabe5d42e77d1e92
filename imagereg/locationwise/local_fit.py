"""Least squares at a block of locations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from imagereg.components.matrices import subtract_product
from imagereg.data.formula.factorisation import Factorisation, factorise
from imagereg.runtime.arrays import namespace, on_device
from imagereg.runtime.compiling import jit, product

# Of a Gram matrix, over its largest. Rounding then leaves ten digits.
_LEAST_EIGENVALUE = 1e-6


@dataclass
class LocalFit:
    """The fit at some locations, to rows that are independent and of one variance.

    Where the locations share a design, its arrays have one entry in place of one for each.
    """

    where: np.ndarray  # (location,) positions
    root: np.ndarray  # (location, column, column): R such that Cov(β̂) = σ² RRᵀ
    coef: np.ndarray  # (column, location)
    residuals: Any  # (row, location), and 0 in the gaps; in a `Sample.read`, maybe on the device
    dof: np.ndarray  # (location,): rows less columns
    variance: np.ndarray  # (location,): σ²
    explained: np.ndarray  # (location,): the length of the fitted values
    aliased: np.ndarray  # (location, column): those that the others repeat there
    plain: Factorisation  # of the (location, row, column) design, before any whitening
    present: np.ndarray | None  # (row, location): which values are no gaps, unless all are
    known: np.ndarray | None = field(default=None, kw_only=True)  # (row, location) variances
    memo: dict[Any, Any] = field(default_factory=dict, init=False)  # of this fit alone

    @cached_property
    def rows(self) -> Factorisation:
        """Of the design that says how much each residual counts in an estimate."""
        return self.plain

    @property
    def mask(self) -> np.ndarray:
        """`present`, also where there is no gap."""
        return np.broadcast_to(True if self.present is None else self.present, self.residuals.shape)

    def weights(self, contrast: np.ndarray) -> np.ndarray:
        """w as (row, location), such that the contrast's estimate is wᵀy."""
        basis, root = self.rows
        return np.asarray(product(basis, (contrast @ root)[..., None]))[..., 0].T

    def dof_of(self, contrast: np.ndarray) -> np.ndarray:
        """The degrees of freedom of the contrast's classical error."""
        return np.maximum(self.dof, 1.0)


class Reader(NamedTuple):
    """What a pass takes from each block, perhaps on another machine, and what keeps that here."""

    take: Callable[[Any, LocalFit], Any]  # gets the `Sample` too
    keep: Callable[[np.ndarray, Any], None]  # gets the block's locations too, in order


class LocalDesign(NamedTuple):
    """The (location or 1, row, column) design of a block."""

    factors: Factorisation
    aliased: np.ndarray  # (location or 1, column): those that the others repeat

    @staticmethod
    def of(design: np.ndarray) -> "LocalDesign":
        """It may lack full rank: a predictor may be constant at a location, as a seed map is."""
        factors, aliased = factorise(design), np.zeros(design.shape[::2], bool)
        if (factors.rank < design.shape[2]).any():
            aliased = np.einsum("lcc->lc", factors.coef(design)) < 1 - 1e-6
        # Products along the rows are fastest if each column is contiguous.
        return LocalDesign(factors._replace(basis=factors.basis.mT.copy().mT), aliased)

    def scaled(self, scale: Any) -> "LocalDesign | None":
        """A shared design with its rows times each location's (row, location) scale.

        It takes only the Gram matrix of the scaled basis, and no SVD. That squares the condition,
        so the answer is None if a scale all but hides some direction.
        """
        basis, gram = _scaled_rows(self.factors.basis[0], scale)
        values, vectors = np.linalg.eigh(gram)
        if not values.size or (values[:, 0] <= _LEAST_EIGENVALUE * values[:, -1]).any():
            return None
        turn = vectors / np.sqrt(values)[:, None] @ vectors.mT
        factors = Factorisation(product(turn, basis).mT, self.factors.root @ turn)
        return LocalDesign(factors, self.aliased.repeat(len(values), axis=0))


def least_squares_at(
    where: np.ndarray, design: LocalDesign, values: Any, present: np.ndarray | None
) -> LocalFit:
    """Fit the design to (row, location) values, which are 0 in the gaps."""
    factors, aliased = design
    basis, root = factors
    if present is None:
        scores, values = _project(basis[0], values)
        coef = root[0] @ (scores := np.asarray(scores))
    else:
        scores, values = _project_each(basis, values)
        coef = np.einsum("lab,bl->al", root, scores := np.asarray(scores))
    rows = np.full(len(where), len(values)) if present is None else present.sum(axis=0)
    dof, explained = rows - factors.rank, np.linalg.norm(scores, axis=0)
    variance = np.asarray(sum_squares(values)) / np.maximum(dof, 1)
    return LocalFit(where, root, coef, values, dof, variance, explained, aliased, factors, present)


@jit(numpy=True)
def _scaled_rows(basis: np.ndarray, scale: Any) -> tuple[Any, Any]:
    """As (location, column, row), and their Gram matrices."""
    rows = basis.T * scale.T[:, None]
    return rows, rows @ rows.mT


@jit(numpy=True)
def _project_each(basis: Any, values: Any) -> tuple[Any, Any]:
    """`_project` on each location's own basis."""
    scores = values.T[:, None] @ basis
    return scores[:, 0].T, (values.T - (scores @ basis.mT)[:, 0]).T


@jit(numpy=True)
def _project(basis: np.ndarray, stored: Any) -> tuple[Any, Any]:
    """The scores on an orthonormal basis, and what they leave, in double precision."""
    values = stored.astype(basis.dtype)
    scores = basis.T @ values
    return scores, less_product(values, basis, scores)


@jit(numpy=True)
def less_product(values: Any, design: np.ndarray, coef: Any) -> Any:
    """values − design · coef. NumPy's values are overwritten."""
    return values - design @ coef if on_device(values) else subtract_product(values, design, coef)


@jit(numpy=True)
def sum_squares(values: Any) -> Any:
    """Over the rows of (row, location) values."""
    return namespace(values).einsum("ij,ij->j", values, values)
