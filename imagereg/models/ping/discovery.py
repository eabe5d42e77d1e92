"""q-values from the posterior, behind a permutation test that does not rest on the noise model."""

import numpy as np
from scipy import stats

from imagereg.data.regression import Regression
from imagereg.evidence.least_squares import location_blocks
from imagereg.evidence.multiple_testing import benjamini_hochberg
from imagereg.evidence.resampling import combined_p_value, shuffles


def posterior_q_values(mean: np.ndarray, sd: np.ndarray, dof: float) -> np.ndarray:
    """Benjamini-Hochberg on mean / sd, for (term, location) maps.

    The prior gives zero no mass, so a mean of sign errors would count half of every exact zero
    as a true discovery. Shrinkage makes these tail areas conservative as p-values.
    """
    score = np.divide(np.abs(mean), sd, out=np.zeros_like(mean), where=sd > 0)
    return benjamini_hochberg(2 * stats.t.sf(score, dof))


def map_p_values(regression: Regression, seed: int) -> np.ndarray:
    """For each mapped term of an image outcome, a test that its whole map is zero.

    The outcome's residuals, given the other scalar terms, are permuted or, for the intercept,
    have their signs flipped. The test joins the largest squared correlation and their mean.
    """
    rng, design = np.random.default_rng(seed), regression.design
    scalars, shown = np.c_[design.values, regression.controls.values], len(design.names)
    values = [
        _p_value(rng, regression.outcome, scalars[:, [j]], np.delete(scalars, j, axis=1))
        for j in range(shown)
    ]
    values += [
        _p_value(rng, regression.outcome, images, scalars)
        for images in regression.predictors.swapaxes(0, 1)
    ]
    return np.array(values)


def _p_value(
    rng: np.random.Generator, outcome: np.ndarray, term: np.ndarray, others: np.ndarray
) -> float:
    subjects, basis = len(outcome), np.linalg.qr(others)[0]
    orders, signs = shuffles(basis, rng)

    def unit(columns: np.ndarray) -> np.ndarray:
        columns = columns - basis @ (basis.T @ columns)
        return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)

    largest, total = np.zeros((2, len(orders)))
    for block in location_blocks(
        np.broadcast_to(0, (max(len(orders), subjects), outcome.shape[1]))
    ):
        part = outcome[:, block].astype(float)
        seen = np.isfinite(part)
        part = unit(np.where(seen, part, np.mean(part, axis=0, where=seen)))
        if term.shape[1] == 1:
            squares = (unit((signs * unit(term)[orders, 0]).T).T @ part) ** 2
        else:
            local = unit(term[:, block])
            squares = np.square(
                [s @ (local[order] * part) for s, order in zip(signs, orders, strict=True)]
            )
        largest, total = np.maximum(largest, squares.max(axis=1)), total + squares.sum(axis=1)
    return combined_p_value([largest, total])
