"""What the data says of an image outcome's maps, which is all that a spatial prior needs.

    β̂_j ~ N(β_j, σ_j² (X_jᵀX_j)⁻¹)

Gaps, random terms and weights give each location j its own whitened design X_j. A prior pools
locations, so it takes the correlation between terms from one design X, the study's whitened at the
typical location, and the size of the errors from each location's own fit. This is the two-step
scheme of Hrafnkelsson et al. (2021, Bayesian Analysis 16, 611), and is exact for complete,
independent rows.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from imagereg.components.matrices import subtract_product
from imagereg.components.noise.patterns import EXAMPLES
from imagereg.data.formula.factorisation import Factorisation, factorise
from imagereg.data.formula.regression import Regression
from imagereg.data.images.blocks import as_run
from imagereg.locationwise.bundles import (
    BUNDLES,
    BundledScores,
    bundled_scores,
    bundling,
    contrasts_at_once,
    read_scores,
)
from imagereg.locationwise.errors import Errors, standard_errors
from imagereg.locationwise.local_fit import LocalFit, Reader, sum_squares
from imagereg.locationwise.sample import Sample
from imagereg.runtime.arrays import runs_in_jax
from imagereg.runtime.compiling import product
from imagereg.runtime.limits import release_memory
from imagereg.runtime.messages import InputError

# The (term, location) arrays of a summary, of its bundles' numbers and of a result's maps.
_MAPS = 30
# A whole-map test holds three arrays of the bundles and four of 50 resamples, in float32.
_TEST_BYTES = 4 * (3 * BUNDLES + 4 * 50)
# What compiling that test leaves in a process, as measured.
_PROGRAM_BYTES = 1.5e8
_HELD_ENTRIES = 2**25


class Given(NamedTuple):
    """Some scalar terms' maps, given flat priors for the other columns of X."""

    estimate: np.ndarray  # (term, location)
    exposures: np.ndarray  # (row, term): their columns, less their fit on the others
    others: Factorisation
    overlap: np.ndarray  # (other, term): how the others' maps fall as these rise
    offset: np.ndarray  # (other, location): the others' maps if these are zero
    spread: np.ndarray  # (term, 1): the estimates' sd under X, for noise of sd 1
    correlation: np.ndarray  # (term, term): of the estimates


class Examples(NamedTuple):
    """Images of the noise: the residuals or, of many people, their sums in bundles."""

    images: np.ndarray  # (row, location), of variance 1 and orthogonal to `design`
    design: np.ndarray  # (row, column): X, or as many rows as there are bundles with its XᵀX
    dof: int
    people: np.ndarray | None  # (row,), where rows repeat a person
    others: np.ndarray  # the same people in other bundles, or else `images`


class Summary:
    """Each location's own fit, from one pass over the images.

    Args:
        sample: The data.
        mapped: The positions, among the sample's columns, of the terms that get maps.
        errors: "robust" or "classical".
        further: Other (contrast, column) combinations whose errors are wanted.
        examples: Whether `examples` will be. Of many people, they then share the pass.

    Attributes:
        sample: The means to resample, and to test other contrasts.
        maps: The mapped terms' `estimate`, `sd` and `dof`, each as (term, location).
        further: The same of the other combinations.
        coef: The estimates of all the columns, as (column, location).
        root: R with RRᵀ = (X_jᵀX_j)⁻¹, as (location or 1, column, column).
        variance: σ², the noise's variance given the random effects, at each location.
        dof: Its degrees of freedom, or the people's if they are fewer, at each location.
        design: X, of the scalar columns alone.
    """

    def __init__(
        self,
        sample: Sample,
        mapped: np.ndarray,
        errors: str,
        further: np.ndarray | None = None,
        examples: bool = False,
    ) -> None:
        self.sample, self.mapped, self.errors = sample, mapped, errors
        self.design = sample.whitened(sample.design)
        self.coef = np.empty((sample.columns, sample.locations))
        self.variance, self.dof = np.empty((2, sample.locations))
        designs = sample.locations if sample.covariance or sample.has_own_design.any() else 1
        self.root = np.empty((designs, sample.columns, sample.columns))
        self._contrasts, readers = np.eye(sample.columns)[mapped], [Reader(_fit_at, self._keep)]
        self._scores: list[BundledScores] = []
        self._sums: np.ndarray | None = None
        if sample.has_many_people:
            first = self._contrasts[: contrasts_at_once(sample)]
            self._scores, reader = bundled_scores(sample, first)
            readers.append(reader)
            if examples:
                self._sums, reader = self._standardised(self._bundling())
                readers.append(reader)
        wanted = self._contrasts if further is None else np.r_[self._contrasts, further]
        found = np.array(standard_errors(sample, wanted, errors, readers))
        self.maps, self.further = Errors(*found[:, : len(mapped)]), Errors(*found[:, len(mapped) :])
        if sample.has_many_people:
            release_memory()

    def scores(self) -> Iterator[BundledScores]:
        """Each mapped term's error, by sites and by people or their bundles."""
        yield from self._scores
        yield from read_scores(self.sample, self._contrasts[len(self._scores) :])

    @property
    def residual_dof(self) -> int:
        """That of complete rows."""
        return len(self.design) - self.sample.columns

    @property
    def noise_sd(self) -> np.ndarray:
        """Of a new person's value, at each location."""
        return np.sqrt(self.variance + self.random_variance)

    @cached_property
    def random_variance(self) -> np.ndarray:
        """What the random effects add to a value's variance, on average over the rows."""
        if (covariance := self.sample.covariance) is None:
            return 0 * self.variance
        # The effects are orthonormal over the rows.
        return self.variance * np.square(covariance.theta).sum(axis=1)

    @cached_property
    def pooled_sd(self) -> np.ndarray:
        """The noise's sd under which X gives each location's errors, in their geometric mean."""
        if self.sample.is_plain or self.sample.columns > self.design.shape[1]:
            return np.sqrt(self.variance)
        own = np.square(self.root[:, self.mapped]).sum(axis=-1)
        ratio = own / np.diag(factorise(self.design).unscaled)[self.mapped]
        return np.sqrt(self.variance * np.exp(np.log(np.where(own > 0, ratio, 1)).mean(axis=1)))

    def given(self, shown: slice) -> Given:
        """The maps of these scalar columns, with the other scalar columns integrated out."""
        others, columns = factorise(np.delete(self.design, shown, axis=1)), self.design[:, shown]
        exposures, overlap = others.residuals(columns), others.coef(columns)
        unscaled, scalars = factorise(exposures).unscaled, self.coef[: self.design.shape[1]]
        spread = np.sqrt(np.diag(unscaled))[:, None]
        offset = np.delete(scalars, shown, axis=0) + overlap @ scalars[shown]
        correlation = unscaled / spread / spread.T
        return Given(scalars[shown], exposures, others, overlap, offset, spread, correlation)

    def controls_given(self, terms: Any) -> Any:
        """The later scalar columns' maps, given (..., term, location) maps of the first."""
        given = self.given(slice(terms.shape[-2]))
        return given.offset - given.overlap @ terms

    def require_noise(self, fewest_dof: int) -> None:
        """Refuse data whose residuals cannot show the noise."""
        rows, columns = len(self.design), self.sample.columns
        if self.residual_dof < fewest_dof:
            raise InputError(
                f"{rows} subjects cannot support {columns} terms and the noise, which take at "
                f"least {columns + fewest_dof}. Remove terms, or add subjects."
            )
        some = self.sample.images[:100, :: self.sample.locations // 100 + 1]
        # float32 keeps seven digits.
        if self.variance.mean() <= 1e-14 * np.mean(
            np.square(some, dtype=float), where=np.isfinite(some)
        ):
            raise InputError(
                "The terms determine the outcome exactly, which leaves no noise to learn from. "
                "Remove the term that copies it."
            )

    def residuals(self) -> np.ndarray:
        """(row, location) in float32, orthogonal to X and of variance 1, from a second pass."""
        residuals, reader = self._standardised(None)
        self.sample.read(reader)
        return residuals

    def examples(self, bundled: bool) -> Examples:
        """The images from which the noise's correlation is learnt."""
        if not bundled:
            images = self.residuals()
            return Examples(images, self.design, self.residual_dof, self.sample.people, images)
        mixing, sums, self._sums = self._bundling(), self._sums, None
        if sums is None:
            sums, reader = self._standardised(mixing)
            self.sample.read(reader)
        (images, others), whole = np.split(sums, [-BUNDLES]), factorise(self.design).basis
        basis = factorise(mixing[:-BUNDLES] @ whole).basis
        subtract_product(images, single := basis.astype(np.float32), single.T @ images)
        images *= EXAMPLES**0.5 / np.maximum(np.sqrt(np.einsum("ij,ij->j", images, images)), 1e-30)
        return Examples(images, basis @ (whole.T @ self.design), EXAMPLES, None, others.copy())

    def residual_rows(self) -> Sample:
        """X with noise of `pooled_sd`: the errors that a model of this summary assumes."""
        if self.sample.is_plain:
            return self.sample
        return self.sample.with_whitened(self.residuals() * self.pooled_sd)

    def _keep(self, where: np.ndarray, found: tuple[np.ndarray, ...]) -> None:
        self.coef[:, where], self.variance[where], dof, root = found
        self.dof[where] = dof.clip(1, max(self.sample.members.shape[0] - 1, 1))
        self.root[where if len(self.root) > 1 else slice(None)] = root

    def _bundling(self) -> sparse.csc_array:
        rng, people = np.random.default_rng(1), self.sample.people
        people = np.arange(len(self.design)) if people is None else people
        sizes = (EXAMPLES + self.design.shape[1], BUNDLES)
        mixing = sparse.vstack([bundling(people, size, rng) for size in sizes])
        return (mixing / np.sqrt(abs(mixing).sum(axis=1))[:, None]).tocsc()

    def _standardised(self, mixing: Any) -> tuple[np.ndarray, Reader]:
        """Room for the residuals or their mixtures, and the reader that fills it."""
        rows = len(self.design) if mixing is None else mixing.shape[0]
        whole = np.empty((rows, self.sample.locations), np.float32)

        def keep(where: np.ndarray, values: np.ndarray) -> None:
            whole[:, as_run(where)] = values

        return whole, Reader(partial(_residuals_at, factorise(self.design), mixing), keep)


def _fit_at(_: Sample, fit: LocalFit) -> tuple[np.ndarray, ...]:
    return fit.coef, fit.variance, fit.dof, fit.root


def _residuals_at(pooled: Factorisation, mixing: Any, sample: Sample, fit: LocalFit) -> np.ndarray:
    own = _over_all_visits(sample, fit)
    # Among many rows, their part along X is too small to matter.
    own = own if sample.is_plain or mixing is not None else pooled.residuals(own)
    scale = np.sqrt((len(own) - sample.columns) / np.maximum(sum_squares(own), 1e-300))
    return (np.asarray(own if mixing is None else product(mixing, own)) * scale).astype(np.float32)


def _over_all_visits(sample: Sample, fit: LocalFit) -> np.ndarray:
    """The residuals, with each person's mean shared among all their rows, at the same norm.

    Left in the rows that were seen, it would pass for a change between visits.
    """
    if sample.people is None or (present := fit.present) is None:
        return fit.residuals
    seen, visits = np.maximum(sample.members @ present, 1), np.bincount(sample.people)[:, None]
    mean = sample.members @ fit.residuals / seen
    shared = mean * np.sqrt(seen / visits)
    return fit.residuals - present * mean[sample.people] + shared[sample.people]


def is_large(sample: Sample) -> bool:
    """Whether a model that would work with all the residuals has to take their bundles instead."""
    is_wide = sample.predictors is not None and sample.predictors.size > 0
    return sample.has_many_people and sample.images.size > _HELD_ENTRIES and not is_wide


def rows_held(sample: Sample) -> int:
    """How many residuals or bundles that model has."""
    return EXAMPLES + BUNDLES if is_large(sample) else len(sample.design)


def summary_bytes(regression: Regression, examples: bool) -> float:
    """What a summary and its tests hold at the most, with or without the noise's `examples`."""
    sample = Sample.of(regression)
    size, terms = sample.locations, len(regression.terms)
    testing = size * _TEST_BYTES + _PROGRAM_BYTES * runs_in_jax(size)
    roots = sample.columns**2 * (not sample.variation.is_plain or regression.predictors.size > 0)
    held = max(sample.pass_bytes(terms), testing) + 8.0 * size * (_MAPS * terms + roots)
    if not sample.has_many_people:
        return held + 20.0 * len(sample.design) * size
    bundles = BUNDLES + sum(min(term.levels, BUNDLES) for term in sample.variation.sites)
    scores = bundles * min(terms, contrasts_at_once(sample))
    return held + 4.0 * size * (scores + 3 * (EXAMPLES + BUNDLES) * examples)
