"""A monotone curve from the linear predictor to the outcome, for scores that saturate.

It is a natural cubic spline with knots at the 10th, 50th and 90th percentiles of the held-out
predictions, and is used only if its bend is clear in them.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

_LEVEL = 0.001
_FEWEST_SUBJECTS = 100


class Curve(NamedTuple):
    """A line of slope `slopes[0]` that bends smoothly between the knots to `slopes[1]`."""

    knots: list[float]
    intercept: float
    slopes: list[float]

    def __call__(self, predictor: np.ndarray) -> np.ndarray:
        return self.intercept + _basis(predictor, self.knots) @ self.slopes


def fit_curve(predictor: np.ndarray, outcome: np.ndarray) -> Curve | None:
    """The curve through held-out predictions, or None if a straight line will do."""
    knots = np.quantile(predictor, [0.1, 0.5, 0.9]).tolist()
    if len(outcome) < _FEWEST_SUBJECTS or np.diff(knots).min() <= 1e-6 * np.ptp(predictor):
        return None
    basis = _basis(predictor, knots)
    centred, target = basis - basis.mean(axis=0), outcome - outcome.mean()
    # The test of the bend has sandwich errors, since noise often grows with the prediction.
    solver = np.linalg.pinv(centred)
    contrast, residual = solver[1] - solver[0], target - centred @ solver @ target
    if 2 * stats.norm.sf(abs(contrast @ target) / np.linalg.norm(contrast * residual)) > _LEVEL:
        return None
    slopes = optimize.nnls(centred, target)[0]
    return Curve(knots, float(outcome.mean() - basis.mean(axis=0) @ slopes), slopes.tolist())


def _basis(predictor: np.ndarray, knots: list[float]) -> np.ndarray:
    """Two rising functions that sum to the predictor: one flat at the top, one at the bottom."""
    first, middle, last = (np.maximum(predictor - knot, 0) ** 3 for knot in knots)
    low, centre, high = knots
    bend = ((first - last) / (high - low) - (middle - last) / (high - centre)) / (
        3 * (centre - low)
    )
    return np.stack([predictor - bend, bend], axis=-1)
