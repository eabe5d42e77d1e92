"""Standard errors of least squares that hold when people's variances differ.

The sandwich is unbiased in its HC2 form (Bell and McCaffrey 2002), but it is noisy, which costs
power, and it collapses where the few influential people happen to have no lesion. So its ratio
to the classical variance is moderated across the map, as limma moderates variances (Smyth 2004):
it follows the location as far as locations differ by more than chance, and the map otherwise.

Its units are the people. The part of an estimate that lies between sites has the sites as its
units instead, so a term within sites loses nothing when they are few.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from imagereg.locationwise.local_fit import LocalFit, Reader
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.sandwich import RowWeightings, row_weightings, sandwich
from imagereg.runtime.compiling import jit

ERRORS = ("robust", "classical")

# A ratio stays within this many sampling sds of its own sandwich (Efron and Morris 1971).
_LIMIT = 1.5


class Errors(NamedTuple):
    """Estimates of contrasts, as (contrast, location), and what a t test of them needs."""

    estimate: np.ndarray
    sd: np.ndarray  # of the kind asked for
    dof: np.ndarray  # of `sd`
    classical: np.ndarray  # the sd if all rows had one variance

    @property
    def t(self) -> np.ndarray:
        return np.divide(self.estimate, self.sd, out=np.zeros_like(self.sd), where=self.sd > 0)

    @property
    def classical_t(self) -> np.ndarray:
        return self._replace(sd=self.classical).t

    @property
    def p_value(self) -> np.ndarray:
        """Two-sided."""
        return 2 * stats.t.sf(np.abs(self.t), self.dof)

    @property
    def inflation(self) -> np.ndarray:
        """`sd` over the classical one."""
        ones = np.ones_like(self.sd)
        return np.divide(self.sd, self.classical, out=ones, where=self.classical > 0)


def standard_errors(
    sample: Sample, contrasts: np.ndarray, errors: str, beside: Sequence[Reader] = ()
) -> Errors:
    """The (contrast, column) combinations of the coefficients, with "robust" or "classical" sds.

    The readers `beside` share its pass over the images.
    """
    robust, people = errors == "robust", sample.units
    by_location = np.ones((5, len(contrasts), sample.locations))
    by_unit = np.zeros((2, len(contrasts), people))

    def keep(where: np.ndarray, found: tuple[np.ndarray, Any]) -> None:
        by_location[..., where] = found[0]
        by_unit[:] += found[1]

    sample.read(*beside, Reader(partial(_errors_at, contrasts, robust), keep))
    (estimate, classical, dof, ratio, own_dof), (squares, expected) = by_location, by_unit
    for k in range(len(contrasts) if robust else 0):
        influence = expected[k] / max(expected[k].sum(), 1e-300)
        level = np.divide(squares[k], expected[k], out=np.ones(people), where=influence > 1e-12)
        dof[k] = np.minimum(dof[k], sample.most_dof(contrasts[k]))
        ratio[k], dof[k] = moderate_ratio(ratio[k], own_dof[k], dof[k], level, influence)
    return Errors(estimate, np.sqrt(classical * ratio), dof, np.sqrt(classical))


def _errors_at(
    contrasts: np.ndarray, robust: bool, sample: Sample, fit: LocalFit
) -> tuple[np.ndarray, Any]:
    """A block's part in `standard_errors`, by location and by unit. It overwrites the residuals."""
    estimate, classical, dof, ratio, own_dof = found = np.ones((5, len(contrasts), len(fit.where)))
    # A column that the others repeat has no estimate, and rounding error is none either.
    unscaled, own = np.square(contrasts @ fit.root).sum(axis=-1).T, contrasts @ fit.coef
    unscaled = np.where((contrasts != 0) @ fit.aliased.T, 0, unscaled)
    is_real = (unscaled > 0) & (np.abs(own) > 1e-13 * fit.explained * np.sqrt(unscaled))
    estimate[:], classical[:] = np.where(is_real, own, 0), unscaled * fit.variance
    for k, contrast in enumerate(contrasts):
        dof[k] = fit.dof_of(contrast)
    if not robust or not len(contrasts):
        return found, 0
    squares, expected = by_unit = np.empty((2, len(contrasts), sample.units))
    varies = classical > 0
    if (rows := row_weightings(fit, contrasts, sample)) is not None:
        ratio[:], own_dof[:] = np.where(varies, _shared_ratios(rows, fit, squares), 1), rows.dof
        np.multiply(rows.shares, varies.sum(axis=1, keepdims=True), out=expected)
        return found, by_unit
    for k, contrast in enumerate(contrasts):
        scores, shares, own_dof[k] = sandwich(fit, contrast, sample)
        size = np.maximum(shares.sum(axis=0), 1e-300)
        precision = 1 / np.where(varies[k], size * fit.variance, np.inf)
        scores = np.square(scores)
        total, squares[k] = scores.sum(axis=0), scores @ precision
        ratio[k] = np.where(varies[k], total * precision, 1)
        expected[k] = (shares / size) @ (varies[k] if shares.shape[1] > 1 else [varies[k].sum()])
    return found, by_unit


def _shared_ratios(rows: RowWeightings, fit: LocalFit, by_unit: np.ndarray) -> np.ndarray:
    """The squared scores over the classical variance, summed over the units.

    Their (contrast, unit) sums over the locations go into `by_unit`.
    """
    precision = 1 / np.where(fit.variance > 0, fit.variance, np.inf)
    between = rows.site_squares(fit.residuals)
    total, by_row = map(np.asarray, _sums_of_squares(fit.residuals, rows.squared, precision))
    of_sites, of_people = np.split(by_unit, [between.shape[1]], axis=1)
    of_sites[:], of_people[:] = between @ precision, rows.squared * by_row
    by_unit += rows.pooled * np.count_nonzero(precision)
    by_unit /= rows.size
    pooled = rows.pooled.sum(axis=1, keepdims=True)
    return ((total + between.sum(axis=1)) * precision + pooled) / rows.size


@jit(numpy=True)
def _sums_of_squares(values: Any, left: np.ndarray, right: np.ndarray) -> tuple[Any, Any]:
    """Weighted sums over the rows, and over the locations. NumPy's values are overwritten."""
    values *= values
    return left @ values, values @ right


def moderate_ratio(
    ratio: np.ndarray,
    own_dof: np.ndarray,
    dof: np.ndarray,
    level: np.ndarray,
    influence: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The map's ratios of robust to classical variance, and their degrees of freedom.

    `level` is each person's variance over the map, and `influence` their share in the estimate.
    """
    chance = np.maximum(2 / own_dof - 2 / dof, 1e-12)  # the variance of a location's log ratio
    logs, pooled = np.log(np.maximum(ratio, 1e-6)), max(float(influence @ level), 1e-6)
    trust = max(1 - chance.mean() / max(logs.var(), 1e-12), 0)
    # The pooled ratio is a weighted mean over people, however many locations there are.
    counted = influence > 1e-12
    weighting = np.square(influence[counted] - 1 / max(counted.sum(), 1)).sum()
    doubt = float(level[counted].var() * weighting) if counted.any() else 0.0
    moderated = np.exp(
        np.maximum(trust * logs + (1 - trust) * np.log(pooled), logs - _LIMIT * np.sqrt(chance))
    )
    # Below the classical variance, only as far as the whole map clearly is.
    floor = min(pooled + 2 * np.sqrt(doubt), 1)
    added = trust**2 * chance + (1 - trust) ** 2 * np.minimum(
        doubt / max(pooled, floor) ** 2, chance
    )
    # An estimate at the floor cannot be too small by chance, and so keeps the classical dof.
    added *= np.clip(np.maximum(moderated, pooled) / floor - 1, 0, 1)
    return np.maximum(moderated, floor), 1 / (1 / dof + added / 2)
