"""Sums over random bundles of people, which stand in for the people when those are many.

Each person goes into one bundle, with a random sign (a CountSketch; Clarkson and Woodruff 2013).
The bundles are then independent, as people are, and their sums of products have the same
expectation. So whatever is learnt from them costs the same for any number of people.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from imagereg.data.formula.variation import membership
from imagereg.data.images.blocks import as_run
from imagereg.locationwise.local_fit import LocalFit, Reader
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.sandwich import RowWeightings, row_weightings, sandwich, weighting
from imagereg.runtime.compiling import product

# A null map's sum of squares is then known to an eighth of its own sd.
BUNDLES = 128
_HELD_ENTRIES = 2**27
# The scores' skewness is measured at every so-many locations.
_SKEW_STEP = 16
# How much more often than resamples show an extreme t may come, before they are not trusted.
_MOST_EXCESS = 1.1


class BundledScores(NamedTuple):
    """One contrast's `Sandwich`. A stratum with no more levels than bundles keeps its units."""

    scores: np.ndarray  # (bundle, location), over `sd` and in float32
    shares: np.ndarray  # (bundle,): the signed sums of the units' shares in the estimate
    # These are over location.
    estimate: np.ndarray
    sd: np.ndarray  # the classical one
    dof: np.ndarray  # of `sd`
    own_dof: np.ndarray  # of the sandwich
    skewness: np.ndarray  # of the people's part of the estimate; NaN where it was not measured

    @property
    def is_symmetric(self) -> bool:
        """Whether the estimates are symmetric enough, as far out as a map's largest t lies.

        A skewness γ multiplies the two-sided chance of exceeding u by cosh(γu³/6) (Cramér 1938).
        """
        reach = (2 * np.log(40 * len(self.sd))) ** 1.5 / 6
        return bool(np.nanmean(np.cosh(np.clip(self.skewness * reach, -50, 50))) < _MOST_EXCESS)


def bundling(labels: np.ndarray, number: int, rng: np.random.Generator) -> sparse.csc_array:
    """(bundle, entry): sums the entries with random signs. Those of one label go together."""
    size = int(labels.max()) + 1
    if size <= number:
        return membership(labels)
    return membership(rng.permutation(size)[labels] % number, rng.choice([-1.0, 1.0], len(labels)))


def bundled_scores(
    sample: Sample, contrasts: np.ndarray, number: int = BUNDLES
) -> tuple[list[BundledScores], Reader]:
    """Each contrast's scores, and the reader that fills them in. Few people stay apart."""
    rng, size = np.random.default_rng(0), sample.locations
    number = number if sample.has_many_people else sample.units
    parts = [bundling(np.arange(members.shape[0]), number, rng) for members in sample.strata]
    mixing = sparse.block_diag(parts, "csc") if len(parts) > 1 else parts[0]
    found = [
        BundledScores(
            np.empty((mixing.shape[0], size), np.float32),
            np.zeros(mixing.shape[0]),
            *np.empty((5, size)),
        )
        for _ in contrasts
    ]

    def keep(where: np.ndarray, taken: list[BundledScores]) -> None:
        run = as_run(where)
        for whole, (scores, shares, *rest) in zip(found, taken, strict=True):
            whole.scores[:, run] = scores
            whole.shares[:] += shares * len(where) / size
            for values, own in zip(whole[2:], rest, strict=True):
                values[run] = own

    return found, Reader(partial(_scores_at, contrasts, sparse.csc_array(mixing)), keep)


def read_scores(
    sample: Sample, contrasts: np.ndarray, number: int = BUNDLES
) -> Iterator[BundledScores]:
    """The same in passes of their own, each for as many contrasts as memory allows."""
    step = contrasts_at_once(sample, number)
    for start in range(0, len(contrasts), step):
        found, reader = bundled_scores(sample, contrasts[start : start + step], number)
        sample.read(reader)
        while found:
            yield found.pop(0)


def contrasts_at_once(sample: Sample, number: int = BUNDLES) -> int:
    """How many contrasts' scores to hold."""
    rows = number if sample.has_many_people else sample.units
    return max(_HELD_ENTRIES // (rows * sample.locations), 1)


def _scores_at(
    contrasts: np.ndarray, mixing: Any, sample: Sample, fit: LocalFit
) -> list[BundledScores]:
    found, measured = [], np.flatnonzero(fit.where % _SKEW_STEP == 0)
    if len(contrasts) and (rows := row_weightings(fit, contrasts, sample)) is not None:
        parts = _shared_sums(rows, contrasts, mixing, sample, fit, measured)
    else:
        parts = (_own_sums(contrast, mixing, sample, fit, measured) for contrast in contrasts)
    for contrast, (scores, shares, dof, squares, cubes) in zip(contrasts, parts, strict=True):
        skewness = np.full(len(fit.where), np.nan)
        skewness[measured] = cubes / np.maximum(squares, 1e-200) ** 1.5
        sd = np.linalg.norm(contrast @ fit.root, axis=1) * np.sqrt(fit.variance)
        sd *= ~(fit.aliased & (contrast != 0)).any(axis=1)
        numbers = (contrast @ fit.coef, sd, fit.dof_of(contrast), dof, skewness)
        scores = (scores / np.where(sd > 0, sd, np.inf)).astype(np.float32)
        found.append(BundledScores(scores, shares, *numbers))
    return found


def _own_sums(
    contrast: np.ndarray, mixing: Any, sample: Sample, fit: LocalFit, measured: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The bundles' scores and shares, and the dof. Then two sums at the `measured` locations.

    They are of all the units' squared scores, and of the people's cubed ones.
    """
    scores, shares, dof = sandwich(fit, contrast, sample)
    shares = (shares / np.maximum(shares.sum(axis=0), 1e-300)).mean(axis=1)
    some, people = scores[:, measured], slice(-sample.members.shape[0], None)
    cubes = np.einsum("ij,ij->j", (squares := np.square(some))[people], some[people])
    return mixing @ scores, mixing @ shares, dof, squares.sum(axis=0), cubes


def _shared_sums(
    rows: RowWeightings,
    contrasts: np.ndarray,
    mixing: Any,
    sample: Sample,
    fit: LocalFit,
    measured: np.ndarray,
) -> Iterator[tuple[np.ndarray, ...]]:
    """`_own_sums` of all the contrasts, from one product with the residuals."""
    if (key := ("bundled", mixing.shape, contrasts.tobytes())) not in sample.memo:
        matrices = [mixing @ weighting(fit, own, sample).matrix for own in contrasts]
        bundled = (own @ mixing.T for own in (np.sqrt(rows.pooled), rows.shares))
        sample.memo[key] = sparse.vstack(matrices, "csc"), *bundled, rows.of_people**3
    matrix, pooled, shares, cubed = sample.memo[key]
    scores = np.asarray(product(matrix, fit.residuals)).reshape(*pooled.shape, -1)
    scores = scores + pooled[..., None] * np.sqrt(fit.variance)
    some = np.asarray(fit.residuals.take(measured, axis=1))
    squares = rows.squared @ some**2 + rows.site_squares(some).sum(axis=1)
    return zip(scores, shares, rows.dof, squares, cubed @ (some**2 * some), strict=True)
