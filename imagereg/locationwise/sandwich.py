"""A contrast's error, unit by unit: HC2's scores, for each site and then each person."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from imagereg.locationwise.local_fit import LocalFit
from imagereg.locationwise.sample import Sample
from imagereg.runtime.compiling import product


class Sandwich(NamedTuple):
    """One contrast's error at the locations of a `LocalFit`."""

    scores: np.ndarray  # (unit, location): their squares sum to the HC2 variance
    shares: np.ndarray  # (unit, location): what each square is expected to be, over σ²
    dof: np.ndarray  # (location,)


class Weighting(NamedTuple):
    """The design's part in a `Sandwich`. Where locations share a design, so do the columns."""

    weights: list[np.ndarray]  # w, as (row, location), in a part for each stratum
    lift: np.ndarray  # (unit, location): HC2's factor on wᵀe
    pooled: np.ndarray  # (unit, location): the shares of those alone in a level, who take σ²
    shares: np.ndarray
    dof: np.ndarray
    matrix: Any = None  # (unit, row): from residuals to scores, under a shared design


class RowWeightings(NamedTuple):
    """Several contrasts' `Weighting`, where locations share a design and people have one row.

    A person's score is then their residual times a number, so one product serves all contrasts.
    """

    of_sites: sparse.csc_array  # (contrast × site, row): from residuals to the sites' scores
    of_people: np.ndarray  # (contrast, row): that number
    squared: np.ndarray  # its square
    pooled: np.ndarray  # (contrast, unit)
    shares: np.ndarray  # (contrast, unit), as parts of `size`
    size: np.ndarray  # (contrast, 1): the sum of the shares
    dof: np.ndarray  # (contrast, 1)

    def site_squares(self, residuals: Any) -> np.ndarray:
        """The sites' squared scores, as (contrast, site, location)."""
        shape = (len(self.size), self.of_sites.shape[0] // len(self.size), residuals.shape[1])
        return np.square(np.asarray(product(self.of_sites, residuals))).reshape(shape)


def sandwich(fit: LocalFit, contrast: np.ndarray, sample: Sample) -> Sandwich:
    """Each unit's wᵀe, scaled to have the variance of wᵀε if the model's variances are right."""
    rows = weighting(fit, contrast, sample)
    if rows.matrix is None:
        scores = rows.lift * _by_unit(sample, (part * fit.residuals for part in rows.weights))
    else:
        scores = rows.matrix @ fit.residuals
    if rows.pooled.any():
        scores += np.sqrt(rows.pooled * fit.variance)
    return Sandwich(scores, rows.shares, rows.dof)


def row_weightings(fit: LocalFit, contrasts: np.ndarray, sample: Sample) -> RowWeightings | None:
    """Those of (contrast, column) combinations, or None where they do not apply."""
    if fit.present is not None or sample.people is not None:
        return None
    if (key := ("row weightings", contrasts.tobytes())) not in sample.memo:
        each, people = [weighting(fit, own, sample) for own in contrasts], len(sample.design)
        of_sites = sparse.vstack([own.matrix[:-people] for own in each], "csc")
        of_people = np.array([own.matrix[-people:].diagonal() for own in each])
        pooled, shares = np.array([(own.pooled, own.shares) for own in each]).swapaxes(0, 1)[..., 0]
        size = np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        dof = np.array([own.dof for own in each])
        sample.memo[key] = RowWeightings(
            of_sites, of_people, of_people**2, pooled.copy(), shares / size, size, dof
        )
    return sample.memo[key]


def weighting(fit: LocalFit, contrast: np.ndarray, sample: Sample) -> Weighting:
    """Worked out once, if it is the same for every block."""
    is_shared = fit.present is None and (sample.covariance is None or sample.people is None)
    key = ("weighting", contrast.tobytes())
    if is_shared and key in sample.memo:
        return sample.memo[key]
    weights, basis = sample.parts(fit.weights(contrast), fit.present), fit.rows.basis.swapaxes(0, 1)
    shares = _by_unit(sample, map(np.square, weights))
    fitted = _by_unit(sample, (part[..., None] * basis for part in weights))
    free = 1 - np.square(fitted).sum(axis=-1) / np.maximum(shares, 1e-300)
    alone = free < 1e-8
    lift = np.where(alone, 0, 1 / np.sqrt(np.maximum(free, 1e-8)))
    # Satterthwaite's tr(M)²/tr(M²), for the covariance M of the scores.
    fitted = (lift[..., None] * fitted).swapaxes(0, 1)
    between = np.square(fitted.mT @ fitted).sum(axis=(1, 2))
    between -= np.square(np.square(fitted).sum(axis=-1)).sum(axis=1)
    dof = shares.sum(axis=0) ** 2 / np.maximum(np.square(shares).sum(axis=0) + between, 1e-300)
    found = Weighting(weights, lift, alone * shares, shares, np.maximum(dof, 1))
    if is_shared:
        parts = [own * part.T for own, part in zip(sample.strata, weights, strict=True)]
        found = sample.memo[key] = found._replace(matrix=(sparse.vstack(parts) * lift).tocsc())
    return found


def _by_unit(sample: Sample, parts: Iterable[np.ndarray]) -> np.ndarray:
    """Sum a (row, ...) part for each stratum within that stratum's units."""
    sums = [
        (members @ part.reshape(len(part), -1)).reshape(-1, *part.shape[1:])
        for members, part in zip(sample.strata, parts, strict=True)
    ]
    return sums[0] if len(sums) == 1 else np.concatenate(sums)
