"""A contrast's error, unit by unit: HC2's scores, for each site and then each person."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from imagereg.data.formula.variation import level_sums
from imagereg.locationwise.local_fit import LocalFit
from imagereg.locationwise.sample import Sample
from imagereg.runtime.arrays import namespace
from imagereg.runtime.compiling import jit, product


class Sandwich(NamedTuple):
    """One contrast's error at the locations of a `LocalFit`."""

    scores: np.ndarray  # (unit, location): their squares sum to the HC2 variance
    shares: np.ndarray  # (unit, location): what each square is expected to be, over σ²
    dof: np.ndarray  # (location,)


class Weighting(NamedTuple):
    """The design's part in a `Sandwich`. Where locations share a design, so do the columns."""

    weights: list[np.ndarray]  # w, as (location, row), in a part for each stratum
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
        scores = rows.lift * np.asarray(_scores(rows.weights, fit.residuals, _strata(sample))).T
    else:
        scores = np.asarray(product(rows.matrix, fit.residuals))
    if rows.pooled.any():
        scores = scores + np.sqrt(rows.pooled * fit.variance)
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
    """Worked out once for a block, or for all blocks if it is the same."""
    is_shared = fit.present is None and (sample.covariance is None or sample.people is None)
    memo, key = sample.memo if is_shared else fit.memo, ("weighting", contrast.tobytes())
    if key in memo:
        return memo[key]
    parts = sample.parts(fit.weights(contrast), fit.present)
    weights = [np.ascontiguousarray(part.T) for part in parts]
    design_part = _lifts(weights, fit.rows.basis.mT, _strata(sample))
    lift, shares, dof = (np.asarray(own).T for own in design_part)
    found = Weighting(weights, lift, (lift == 0) * shares, shares, dof)
    if is_shared:
        parts = [own * part for own, part in zip(sample.strata, weights, strict=True)]
        found = found._replace(matrix=(sparse.vstack(parts) * lift).tocsc())
    memo[key] = found
    return found


@jit(numpy=True)
def _lifts(weights: list[Any], basis: Any, strata: list[Any]) -> tuple[Any, Any, Any]:
    """The (location, unit) lifts and shares, and the dof, from a (location, column, row) basis."""
    xp = namespace(basis)
    shares = _by_unit(strata, (part**2 for part in weights))
    fitted = _by_unit(strata, (part[:, None] * basis for part in weights))
    taken = xp.einsum("lcu,lcu->lu", fitted, fitted)
    free = 1 - taken / xp.maximum(shares, 1e-300)
    lift = (free >= 1e-8) / xp.sqrt(xp.maximum(free, 1e-8))
    # Satterthwaite's tr(M)²/tr(M²), for the covariance M of the scores.
    fitted *= lift[:, None]
    taken *= lift**2
    between = xp.square(fitted @ fitted.mT).sum(axis=(1, 2)) - xp.vecdot(taken, taken)
    dof = shares.sum(axis=1) ** 2 / xp.maximum(xp.vecdot(shares, shares) + between, 1e-300)
    return lift, shares, xp.maximum(dof, 1)


@jit(numpy=True)
def _scores(weights: list[Any], residuals: Any, strata: list[Any]) -> Any:
    return _by_unit(strata, (part * residuals.T for part in weights))


def _strata(sample: Sample) -> list[Any]:
    """The sample's, with None where each row is a unit."""
    return [*sample.strata[:-1], None if sample.people is None else sample.members]


def _by_unit(strata: list[Any], parts: Iterable[Any]) -> Any:
    """Sum a (..., row) part for each stratum within that stratum's units."""
    pairs = zip(strata, parts, strict=True)
    sums = [part if members is None else level_sums(members, part) for members, part in pairs]
    return sums[0] if len(sums) == 1 else namespace(sums).concatenate(sums, axis=-1)
