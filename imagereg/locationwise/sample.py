"""Images on a design, with gaps and repeated visits, fitted location by location.

    y_ij = x_ijᵀβ_j + u_g(i),j + ε_ij,   u ~ N(0, λ_j σ_j²),   ε ~ N(0, σ_j²)

Taking a share of each person's mean out of their rows makes the rows independent (Fuller and
Battese 1973), and a missing value becomes a row of zeros. What is left is least squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from imagereg.components.least_squares import location_blocks, subtract_product
from imagereg.data.formula.regression import Regression
from imagereg.locationwise.variance_ratio import restricted_ratio
from imagereg.runtime.stopping import check_stop

# A direction of the design with a smaller singular value than this is taken as absent.
_SINGULAR = 1e-7


class LocalFit(NamedTuple):
    """The fit at some locations. Where they share one design, `basis` and `root` have length 1."""

    where: np.ndarray  # (location,) positions
    basis: np.ndarray  # (location, row, column): spans the design, orthonormal or zero
    root: np.ndarray  # (location, column, column): R with RRᵀ = (XᵀX)⁻¹ and β = R basisᵀ y
    coef: np.ndarray  # (column, location)
    residuals: np.ndarray  # (row, location)
    dof: np.ndarray  # (location,)
    explained: np.ndarray  # (location,): the length of the fitted values

    @property
    def variance(self) -> np.ndarray:
        """σ² at each location."""
        return np.einsum("ij,ij->j", self.residuals, self.residuals) / np.maximum(self.dof, 1)

    def weights(self, contrast: np.ndarray) -> np.ndarray:
        """w as (row, location), such that the contrast's estimate is wᵀy."""
        return (self.basis @ (contrast @ self.root)[..., None])[..., 0].T


@dataclass(frozen=True, eq=False)
class Sample:
    """The columns are those of `design`, and then the channels of `predictors`."""

    design: np.ndarray  # (row, column)
    images: np.ndarray  # (row, location), with NaN in the gaps
    predictors: np.ndarray | None = None  # (row, channel, location)
    people: np.ndarray | None = None  # (row,), numbered from 0, where rows repeat a person
    decorrelated: bool = False  # if so, people share no random map, and only cluster the errors

    @classmethod
    def of(cls, regression: Regression) -> "Sample":
        """An image outcome, on the formula's terms, then the controls, then the predictors."""
        design = np.c_[regression.design.values, regression.controls.values]
        return cls(design, regression.outcome, regression.predictors, regression.people)

    @property
    def columns(self) -> int:
        return self.design.shape[1] + (0 if self.predictors is None else self.predictors.shape[1])

    @cached_property
    def count(self) -> np.ndarray:
        """The number of rows that have each location."""
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isfinite(self.images.sum(axis=0)).all():
                return np.full(self.images.shape[1], len(self.images))
        blocks = location_blocks(self.images)
        return np.concatenate([np.isfinite(self.images[:, b]).sum(axis=0) for b in blocks])

    @cached_property
    def members(self) -> sparse.csr_array:
        """(person, row): sums the rows of each person. Without repeats each row is a person."""
        rows = np.arange(len(self.design))
        people = rows if self.people is None else self.people
        return sparse.csr_array((np.ones(len(rows)), (people, rows)))

    @cached_property
    def ratio(self) -> np.ndarray:
        """λ at each location: the variance between people over that within them."""
        ratio = np.zeros(self.images.shape[1])
        if self.people is not None and not self.decorrelated:
            for fit in Sample(self.design, self.images, self.predictors).fits():
                present = np.isfinite(self.images[:, fit.where])
                ratio[fit.where] = restricted_ratio(
                    fit.basis, fit.residuals, present, self.members, fit.dof
                )
        return ratio

    @property
    def has_own_design(self) -> np.ndarray:
        """Over location: where gaps, repeated visits or image predictors change the design."""
        gaps = self.count < len(self.design)
        return gaps | (self.ratio > 0) | (self.columns > self.design.shape[1])

    def fits(self) -> Iterator[LocalFit]:
        """Generalised least squares, for as many locations at a time as are cheap to copy."""
        rows, own = len(self.design), self.has_own_design
        for places, copies in ((np.flatnonzero(~own), 1), (np.flatnonzero(own), self.columns)):
            for block in location_blocks(np.broadcast_to(0, (rows * max(copies, 1), len(places)))):
                check_stop()
                where = places[block]
                yield _solve(
                    where, *self._independent_rows(where, own[where[0]]), self.count[where]
                )

    def fitted(self, coef: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The (row, location) means, gaps included, that (column, location) coefficients give."""
        scalars, images = np.split(coef, [self.design.shape[1]])
        if self.predictors is None or not len(images):
            return self.design @ scalars
        return self.design @ scalars + np.einsum("ncl,cl->nl", self.predictors[..., where], images)

    def _independent_rows(self, where: np.ndarray, own: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (location, row, column) design and the (row, location) values."""
        values = columns_at(self.images, where).astype(float)
        if not own:
            return self.design[None], values
        present = np.isfinite(values)
        parts = [np.broadcast_to(self.design[..., None], (*self.design.shape, len(where)))]
        parts += [] if self.predictors is None else [self.predictors[..., where]]
        stacked = np.concatenate([*parts, np.where(present, values, 0)[:, None]], axis=1)
        stacked *= present[:, None]
        if self.people is not None:
            visits = self.members @ present
            share = person_share(visits, self.ratio[where])
            sums = (self.members @ stacked.reshape(len(values), -1)).reshape(-1, *stacked.shape[1:])
            stacked -= (share[:, None] * sums)[self.people] * present[:, None]
        return stacked[:, :-1].transpose(2, 0, 1), stacked[:, -1]


def columns_at(images: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The images at rising positions. If those are a run, it is a view."""
    run = as_run(where)
    return images[:, run] if isinstance(run, slice) else np.take(images, where, axis=1)


def as_run(where: np.ndarray) -> np.ndarray | slice:
    """Rising positions as a slice, which is many times faster, if they have no gap."""
    return slice(where[0], where[-1] + 1) if where[-1] - where[0] == len(where) - 1 else where


def person_share(visits: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    """The share of a person's sum to take from each of their rows, to make them independent."""
    return (1 - 1 / np.sqrt(1 + visits * ratio)) / np.maximum(visits, 1)


def _solve(
    where: np.ndarray, design: np.ndarray, values: np.ndarray, count: np.ndarray
) -> LocalFit:
    # A pseudo-inverse, because a predictor may be constant at a location, as a seed map is.
    norms = np.linalg.norm(design, axis=1, keepdims=True)
    norms[norms == 0] = 1
    basis, singular, right = np.linalg.svd(design / norms, full_matrices=False)
    kept = singular > _SINGULAR
    basis *= kept[:, None]
    root = right.mT * (kept / np.maximum(singular, _SINGULAR))[:, None] / norms.mT
    if len(design) == 1:
        scores = basis[0].T @ values
        coef, explained = root[0] @ scores, np.linalg.norm(scores, axis=0)
        values = subtract_product(values, basis[0], scores)
    else:
        scores = basis.mT @ values.T[..., None]
        coef, explained = (root @ scores)[..., 0].T, np.linalg.norm(scores[..., 0], axis=1)
        values -= (basis @ scores)[..., 0].T
    return LocalFit(where, basis, root, coef, values, count - kept.sum(axis=1), explained)
