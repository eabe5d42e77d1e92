"""Images on a design, with gaps, random terms and weights, fitted location by location.

A missing value becomes a row of zeros, and `Covariance` makes the rows independent and of one
variance. What is left is least squares.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.regression import Regression
from imagereg.data.formula.variation import RandomTerm, Variation, membership
from imagereg.data.images.blocks import BLOCK_ENTRIES, Images, select, slabs, tiles
from imagereg.locationwise.covariance import Covariance, MixedFit
from imagereg.locationwise.local_fit import LocalDesign, LocalFit, Reader, least_squares_at
from imagereg.runtime.arrays import place
from imagereg.runtime.devices import precision
from imagereg.runtime.parallel import spread, threads

# From this many people, sums over a few bundles of them stand in for the people themselves.
MANY_PEOPLE = 2000
# With fewer locations than these in a block, Python takes longer than the arithmetic.
_FEWEST_LOCATIONS = 64
# In double precision at one time: its residuals, whitened and not, and those of the tile before.
_TILE_COPIES = 4
# Keeps a binary value's working one finite.
_LEAST_INFORMATION = 1e-9


@dataclass(frozen=True, eq=False)
class Sample:
    """The columns are those of `design`, and then the channels of `predictors`."""

    design: np.ndarray  # (row, column)
    images: Any  # `Images`, or the values for them
    predictors: np.ndarray | None = None  # (row, channel, location)
    variation: Variation = field(default_factory=Variation)
    decorrelated: bool = False  # if so, the rows are whitened, and their groups only cluster errors
    log_odds: np.ndarray | None = None  # (column, location), if the images are `logistic`'s z
    memo: dict[Any, Any] = field(default_factory=dict, init=False)  # of the design alone

    def __post_init__(self) -> None:
        object.__setattr__(self, "images", Images(self.images))

    @classmethod
    def of(cls, regression: Regression) -> "Sample":
        """An image outcome, on the formula's terms, then the controls, then the predictors."""
        design = np.c_[regression.design.values, regression.controls.values]
        return cls(design, regression.outcome, regression.predictors, regression.variation)

    def at(self, where: np.ndarray) -> "Sample":
        """The same rows at some of the locations, given as rising positions."""
        if len(where) == self.locations:
            return self
        predictors, known = self.predictors, self.variation.variances
        known = None if known is None else select(known, where=where)
        return replace(
            self,
            images=self.images.at(where),
            predictors=None if predictors is None else predictors[..., where],
            variation=self.variation._replace(variances=known),
            log_odds=None if self.log_odds is None else self.log_odds[:, where],
        )

    def information(self, where: np.ndarray | slice) -> np.ndarray:
        """p (1 − p) as (row, location), for the working values of binary images."""
        assert self.log_odds is not None
        chance = special.expit(self.design @ self.log_odds[:, where])
        return np.maximum(chance * (1 - chance), _LEAST_INFORMATION)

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
    def people(self) -> np.ndarray | None:
        """(row,), numbered from 0, where rows repeat a person."""
        return self.variation.people

    @property
    def is_plain(self) -> bool:
        """Whether the rows are complete, independent and of one variance."""
        return self._is_alike and bool((self.count == len(self.design)).all())

    @property
    def _is_alike(self) -> bool:
        return self.variation.is_plain and self.log_odds is None

    @property
    def has_many_people(self) -> bool:
        return self.members.shape[0] >= MANY_PEOPLE

    @property
    def is_separable(self) -> bool:
        """Whether there are rows enough to fit every column at a location, and leave some noise."""
        return len(self.design) >= self.columns + 2

    @cached_property
    def covariance(self) -> Covariance | None:
        """That of the rows at each location, unless they are independent and of one variance."""
        return None if self.decorrelated or self._is_alike else Covariance(self)

    @cached_property
    def has_own_design(self) -> np.ndarray:
        """Over location: where gaps, image predictors or known variances change the design."""
        everywhere = self.columns > self.design.shape[1] or self.variation.variances is not None
        return (self.count < len(self.design)) | everywhere | self.has_scaled_rows

    @property
    def has_scaled_rows(self) -> bool:
        """Whether binary images' rows are weighted first, so that random terms correlate them."""
        return self.log_odds is not None and bool(self.variation.random)

    @cached_property
    def shared_design(self) -> LocalDesign:
        """That of the locations with no design of their own, as one location's."""
        return LocalDesign.of(self.design[None])

    def plain_fits(
        self, where: np.ndarray | None = None, *, placed: bool = False
    ) -> Iterator[LocalFit]:
        """Ordinary least squares, for as many locations at a time as are cheap to copy.

        With `placed`, which needs JAX in double precision, the blocks go to a GPU or a named
        device. A CPU otherwise keeps them in NumPy, which is several times faster.
        """
        where = np.arange(self.locations) if where is None else where
        for slab in slabs(len(where), len(self.design)):
            yield from self._slab_fits(where[slab], placed)

    def fits(self, where: np.ndarray | None = None, *, placed: bool = False) -> Iterator[LocalFit]:
        """Generalised least squares, block by block."""
        fits = self.plain_fits(where, placed=placed)
        return fits if self.covariance is None else map(self.covariance.refine, fits)

    def slabs(self) -> list[np.ndarray]:
        """The locations of each task of a pass."""
        where = np.arange(len(self.has_own_design))
        return [where[own] for own in slabs(len(where), len(self.design))]

    def pass_bytes(self, contrasts: int) -> float:
        """What a pass holds while it works out the errors of so many contrasts."""
        rows, images = len(self.design), self.images
        tasks = slabs(self.locations, rows)
        slab, running = rows * min(tasks[0].stop, self.locations), min(threads(), len(tasks))
        tile = min(max(BLOCK_ENTRIES, rows * self._narrowest), slab)
        # Each image has a slab in tiles and, unless that is a view, as it was read.
        copies = 1 + (not isinstance(images.source, np.ndarray))
        copies += self.variation.variances is not None
        working = copies * slab * images.dtype.itemsize + 8 * _TILE_COPIES * tile
        # Each tile gives two sums by contrast and row. One finished task's are being kept too.
        returned = 16 * contrasts * rows * slab / tile
        return running * working + min(running + 1, len(tasks)) * returned

    def read(self, *readers: Reader, plain: bool = False) -> None:
        """One pass over the fits for all the readers, in parallel.

        The fits are `placed`. With `plain`, they are `plain_fits` instead, in NumPy.
        """
        # What all the blocks share is worked out before they part.
        _ = plain or self.covariance
        for found in spread(_read, (self, [own.take for own in readers], plain), self.slabs()):
            for where, parts in found:
                for reader, part in zip(readers, parts, strict=True):
                    reader.keep(where, part)

    # The units whose contributions to an estimate are independent: the sites, and then the people.

    @cached_property
    def members(self) -> sparse.csc_array:
        """(person, row): sums the rows of each person. Without repeats each row is a person."""
        return membership(np.arange(len(self.design)) if self.people is None else self.people)

    @cached_property
    def sites(self) -> list[RandomTerm]:
        """The random terms that people share, whitened, with the fewest levels first."""
        return self._whitened_terms(self.variation.sites)

    @cached_property
    def strata(self) -> list[sparse.csc_array]:
        """The matrices that sum the rows of each site, for each of `sites`, and of each person."""
        return [*(membership(term.codes) for term in self.sites), self.members]

    @property
    def units(self) -> int:
        return sum(members.shape[0] for members in self.strata)

    def parts(self, values: np.ndarray, present: np.ndarray | None = None) -> list[np.ndarray]:
        """Whitened (row, ·) values as a sum: the part that each of `sites` spans, and the rest."""
        return _parts(self.sites, values, 1.0 if present is None else present)

    def most_dof(self, contrast: np.ndarray) -> float:
        """The dof that the numbers of levels allow a contrast, as in an analysis of variance.

        Satterthwaite's method forgets a variance that is estimated as zero, however few levels it
        has. This bound does not: 1 / Σ_t f_t² / ν_t, where f_t is the share of the estimate's
        weights in term t's span, and ν_t its levels less the fixed terms there.
        """
        terms, spare = self._levels
        weights = self._typical_weights @ contrast[: self.design.shape[1]]
        if not terms or not weights.any():
            return np.inf
        parts = _parts(terms, weights[:, None] / np.linalg.norm(weights), 1.0)[:-1]
        doubt = np.array([np.square(part).sum() for part in parts]) ** 2 @ (1 / spare)
        return float(1 / max(doubt, 1e-300))

    # One design for all locations, for the models that pool them.

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """(row, ...) values, whitened as at the typical location."""
        if self.covariance is None or not values.size:
            return values
        return self.covariance.typical(values.reshape(len(values), -1, 1)).reshape(values.shape)

    def with_whitened(self, images: np.ndarray, predictors: np.ndarray | None = None) -> "Sample":
        """A sample of images that are whitened already, on the whitened design."""
        variation = Variation(tuple(self._whitened_terms(self.variation.random)[::-1]), self.people)
        return Sample(self.whitened(self.design), images, predictors, variation, decorrelated=True)

    def completed(self) -> "Sample":
        """Complete, whitened rows, for a sampler that needs the rows themselves.

        A gap takes its fitted value, with the random effects of its levels.
        """
        if self.is_plain:
            return self
        filled = np.array(self.images, float)
        for fit in self.fits():
            scalars, slopes = np.split(fit.coef, [self.design.shape[1]])
            fitted = self.design @ scalars
            if self.predictors is not None:
                fitted += np.einsum("ncl,cl->nl", self.predictors[..., fit.where], slopes)
            if isinstance(fit, MixedFit):
                fitted += fit.random_part()
            filled[:, fit.where] = np.where(fit.mask, filled[:, fit.where], fitted)
        predictors = None if self.predictors is None else self.whitened(self.predictors)
        return self.with_whitened(self.whitened(filled), predictors)

    @cached_property
    def _levels(self) -> tuple[list[RandomTerm], np.ndarray]:
        terms, design = self._whitened_terms(self.variation.random), self.whitened(self.design)
        raw = self.variation.random[::-1]
        spare = [term.spare_levels(design if self.decorrelated else self.design) for term in raw]
        return terms, np.maximum(spare, 1)

    @cached_property
    def _typical_weights(self) -> np.ndarray:
        basis, root = factorise(self.whitened(self.design))
        return basis @ root.T

    def _whitened_terms(self, terms: Sequence[RandomTerm]) -> list[RandomTerm]:
        return [
            term._replace(design=term.design._replace(values=self.whitened(term.design.values)))
            for term in terms[::-1]
        ]

    @property
    def _narrowest(self) -> int:
        """The locations in a block of one design, whose own work grows with the columns."""
        return _FEWEST_LOCATIONS * min(self.columns // 8 + 1, 4)

    def _slab_fits(self, where: np.ndarray, placed: bool) -> Iterator[LocalFit]:
        rows, variances = len(self.design), self.variation.variances
        is_narrow = self.people is None and not self.variation.sigma and self.log_odds is None
        values, own = self.images.at(where), self.has_own_design[where]
        known = None if variances is None else Images(variances).at(where)
        for places, narrow in ((np.flatnonzero(~own), is_narrow), (np.flatnonzero(own), False)):
            size = (rows, self._narrowest) if narrow else (rows * max(self.columns, 1), 1)
            for some, tile in tiles(values, places, *size):
                fit = self._fit(where[some], tile, place if placed else np.asarray)
                yield fit if known is None else replace(fit, known=known[:, some])

    def _fit(self, where: np.ndarray, values: np.ndarray, put: Callable[..., Any]) -> LocalFit:
        if not self.has_own_design[where[0]]:
            return least_squares_at(where, self.shared_design, put(values), None)
        # A block of many rows has few locations, and NumPy is slow along a short axis.
        values = values.astype(float, order="F")
        scale = present = np.isfinite(values)
        values[~present], design = 0, None
        if self.has_scaled_rows:
            information = self.information(where)
            scale = present * np.sqrt(information / information.mean(axis=0))
            values *= scale
        if self.columns == self.design.shape[1]:
            design = self.shared_design.scaled(put(scale.astype(float)))
        if design is None:
            parts = [np.broadcast_to(self.design[..., None], (*self.design.shape, len(where)))]
            parts += [] if self.predictors is None else [self.predictors[..., where]]
            design = LocalDesign.of((np.hstack(parts) * scale[:, None]).transpose(2, 0, 1))
        return least_squares_at(where, design, put(values), present)


def _read(shared: tuple[Sample, list[Any], bool], where: np.ndarray) -> list[tuple[Any, ...]]:
    sample, takers, plain = shared
    fits = sample.plain_fits(where) if plain else sample.fits(where, placed=True)
    with precision("float64"):
        return [(fit.where, [take(sample, fit) for take in takers]) for fit in fits]


def _parts(terms: Sequence[RandomTerm], values: np.ndarray, present: Any) -> list[np.ndarray]:
    parts = []
    for term in terms:
        parts.append(term.parts(values, present))
        values = values - parts[-1]
    return [*parts, values]
