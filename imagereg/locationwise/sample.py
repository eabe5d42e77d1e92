"""Images on a design, with gaps and repeated visits, fitted location by location.

    y_ij = x_ijᵀβ_j + u_g(i),j + ε_ij,   u ~ N(0, λ_j σ_j²),   ε ~ N(0, σ_j²)

Taking a share of each person's mean out of their rows makes the rows independent (Fuller and
Battese 1973), and a missing value becomes a row of zeros. What is left is least squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from imagereg.components.least_squares import subtract_product
from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.regression import Regression
from imagereg.data.images.blocks import Images, blocks
from imagereg.locationwise.variance_ratio import restricted_ratio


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
    images: Any  # `Images`, or the values for them
    predictors: np.ndarray | None = None  # (row, channel, location)
    people: np.ndarray | None = None  # (row,), numbered from 0, where rows repeat a person
    decorrelated: bool = False  # if so, people share no random map, and only cluster the errors

    def __post_init__(self) -> None:
        object.__setattr__(self, "images", Images(self.images))

    @classmethod
    def of(cls, regression: Regression) -> "Sample":
        """An image outcome, on the formula's terms, then the controls, then the predictors."""
        design = np.c_[regression.design.values, regression.controls.values]
        return cls(design, regression.outcome, regression.predictors, regression.people)

    @property
    def columns(self) -> int:
        return self.design.shape[1] + (0 if self.predictors is None else self.predictors.shape[1])

    @property
    def locations(self) -> int:
        return int(self.images.locations)

    @property
    def count(self) -> np.ndarray:
        """The number of rows that have each location."""
        return self.images.count

    @property
    def is_plain(self) -> bool:
        """Whether the rows are complete and independent."""
        return self.people is None and bool((self.count == len(self.design)).all())

    @property
    def is_separable(self) -> bool:
        """Whether there are rows enough to fit every column at a location, and leave some noise."""
        return len(self.design) >= self.columns + 2

    def present(self, where: np.ndarray) -> np.ndarray:
        """(row, location): which values are no gaps."""
        return np.isfinite(self.images.at(where))

    @cached_property
    def members(self) -> sparse.csr_array:
        """(person, row): sums the rows of each person. Without repeats each row is a person."""
        rows = np.arange(len(self.design))
        people = rows if self.people is None else self.people
        return sparse.csr_array((np.ones(len(rows)), (people, rows)))

    @cached_property
    def ratio(self) -> np.ndarray:
        """λ at each location: the variance between people over that within them."""
        ratio = np.zeros(self.locations)
        if self.people is not None and not self.decorrelated:
            for fit in Sample(self.design, self.images, self.predictors).fits():
                ratio[fit.where] = restricted_ratio(
                    fit.basis, fit.residuals, self.present(fit.where), self.members, fit.dof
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
            for block in blocks(len(places), rows * max(copies, 1)):
                where = places[block]
                yield _solve(
                    where, *self._independent_rows(where, own[where[0]]), self.count[where]
                )

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """(row, ...) values less the share of each person's mean that the median λ calls for."""
        if self.people is None or not values.size:
            return values
        share = person_share(np.bincount(self.people), np.median(self.ratio))
        sums = self.members @ values.reshape(len(values), -1)
        return values - (share[:, None] * sums)[self.people].reshape(values.shape)

    def completed(self) -> "Sample":
        """Complete rows, whitened at the median λ, for a sampler that needs the rows themselves.

        A gap takes its fitted value plus, with repeated visits, the person's mean residual.
        """
        if self.is_plain:
            return self
        filled = np.empty((len(self.design), self.locations))
        for fit in self.fits():
            values, present = self.images.at(fit.where), self.present(fit.where)
            scalars, slopes = np.split(fit.coef, [self.design.shape[1]])
            fitted = self.design @ scalars
            if self.predictors is not None:
                fitted += np.einsum("ncl,cl->nl", self.predictors[..., fit.where], slopes)
            if self.people is not None:
                sums = self.members @ np.where(present, values - fitted, 0)
                fitted += (sums / np.maximum(self.members @ present, 1))[self.people]
            filled[:, fit.where] = np.where(present, values, fitted)
        return replace(
            self,
            design=self.whitened(self.design),
            images=self.whitened(filled),
            predictors=None if self.predictors is None else self.whitened(self.predictors),
            decorrelated=True,
        )

    def _independent_rows(self, where: np.ndarray, own: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (location, row, column) design and the (row, location) values."""
        values = self.images.at(where).astype(float)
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


def person_share(visits: np.ndarray, ratio: np.ndarray | float) -> np.ndarray:
    """The share of a person's sum to take from each of their rows, to make them independent."""
    return (1 - 1 / np.sqrt(1 + visits * ratio)) / np.maximum(visits, 1)


def _solve(
    where: np.ndarray, design: np.ndarray, values: np.ndarray, count: np.ndarray
) -> LocalFit:
    # A pseudo-inverse, because a predictor may be constant at a location, as a seed map is.
    basis, root = factors = factorise(design)
    if len(design) == 1:
        scores = basis[0].T @ values
        coef, explained = root[0] @ scores, np.linalg.norm(scores, axis=0)
        values = subtract_product(values, basis[0], scores)
    else:
        scores = basis.mT @ values.T[..., None]
        coef, explained = (root @ scores)[..., 0].T, np.linalg.norm(scores[..., 0], axis=1)
        values -= (basis @ scores)[..., 0].T
    return LocalFit(where, basis, root, coef, values, count - factors.rank, explained)
