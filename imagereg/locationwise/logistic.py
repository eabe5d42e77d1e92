"""Binary images as a weighted linear model, whose estimates are log odds.

Around log odds η = Xb, with p = expit(η), the Bernoulli likelihood is nearly that of working values

    z = η + (y − p) / w,   Var(z) = 1 / w,   w = p (1 − p).

Maximum likelihood is infinite where few people have a lesion. Firth's (1993, Biometrika 80, 27)
estimate never is, so a location's own fit is expanded there, and its z are shifted by his
adjustment. That expansion follows the location's noise, though: the further a slope strays, the
less precise it looks. For a prior that pools locations, b is therefore a smoothed map.

Random terms correlate the rows once they are weighted, and are no part of η. This is one step of
generalised estimating equations, so the log odds are those of the population's rate.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from imagereg.data.images.blocks import Images, is_outside
from imagereg.locationwise.sample import Sample
from imagereg.runtime.scratch import working_array

# Scoring ends with a step of this many standard errors.
_TOLERANCE, _MOST_STEPS = 1e-4, 200
# Rounds of averaging with neighbours. On a grid they make a Gaussian of sd 1.5 voxels.
_ROUNDS = 4


class Expansion(NamedTuple):
    """Both are (column, location)."""

    around: np.ndarray  # b
    shift: np.ndarray  # what bias reduction adds to the estimate


def linearised(sample: Sample, expansion: Expansion) -> Sample:
    """A sample of binary images as one of working values."""
    source, design, (around, shift) = sample.images, sample.design, expansion
    values = working_array(source.shape, np.float32, is_outside(source.source))
    sample = replace(sample, images=values, log_odds=around)
    for block, binary in source.by_location():
        chance = special.expit(design @ around[:, block])
        working = (binary - chance) / sample.information(block)
        values[:, block] = design @ (around + shift)[:, block] + working
    return sample


def expand(sample: Sample, average: Any = None) -> tuple[Expansion, int]:
    """Where to expand each location's likelihood, and at how many the search did not converge.

    That is at its own estimate or, given the matrix that averages neighbours, at a smoothed one.
    """
    basis, root = (part[0] for part in sample.shared_design.factors)
    coef, shift = np.empty((2, basis.shape[1], sample.locations))
    events, failures = np.empty(sample.locations), 0
    for block, values in sample.images.by_location():
        coef[:, block], shift[:, block], failed = _bias_reduced(basis, values, 0.0)
        events[block] = np.minimum(np.nansum(values, axis=0), np.nansum(1 - values, axis=0))
        failures += failed
    if average is not None:
        coef, shift = (
            _with_own_rate(basis, sample.images, _smoothed(coef, events, average)),
            0 * coef,
        )
    return Expansion(root @ coef, root @ shift), failures


def _smoothed(coef: np.ndarray, weights: np.ndarray, average: Any) -> np.ndarray:
    sums = np.c_[weights, (coef * weights).T]
    for _ in range(_ROUNDS):
        sums = average @ sums
    return (sums[:, 1:] / sums[:, :1]).T


def _with_own_rate(basis: np.ndarray, images: Images, coef: np.ndarray) -> np.ndarray:
    """Refit the level at each location, since rates change too sharply to be smoothed."""
    constant = basis.sum(axis=0)[:, None]
    if (length := np.linalg.norm(constant)) < 1:  # the design has no level
        return coef
    constant /= length
    coef -= constant @ (constant.T @ coef)
    for block, values in images.by_location():
        level = _bias_reduced(basis @ constant, values, basis @ coef[:, block])[0]
        coef[:, block] += constant @ level
    return coef


def _bias_reduced(
    basis: np.ndarray, values: np.ndarray, offset: Any
) -> tuple[np.ndarray, np.ndarray, int]:
    """Solve Xᵀ(y − p + h (½ − p)) = 0, where h is the leverage, for an orthonormal design.

    Returns:
        The (column, location) estimates, the second term's part in them, and the failures.
    """
    present, (rows, columns) = np.isfinite(values), basis.shape
    events, offset = basis.T @ np.where(present, values, 0), np.broadcast_to(offset, values.shape)
    pairs = (basis[:, :, None] * basis[:, None]).reshape(rows, -1)
    rate = (np.nansum(values, axis=0) + 0.5) / (present.sum(axis=0) + 1)
    coef = np.outer(basis.sum(axis=0), special.logit(rate))
    shift, active = np.empty_like(coef), np.arange(len(rate))

    def gram(weights: np.ndarray) -> np.ndarray:
        return (weights.T @ pairs).reshape(-1, columns, columns)

    for _ in range(_MOST_STEPS):
        chance = special.expit(basis @ coef[:, active] + offset) * present
        weights = chance * (1 - chance)
        covariance = np.linalg.inv(gram(weights) + 1e-12 * np.eye(columns))
        leverage = weights * (pairs @ covariance.reshape(len(active), -1).T)
        adjustment = basis.T @ (leverage * (0.5 - chance))
        shift[:, active] = np.einsum("lab,bl->al", covariance, adjustment)
        score = events[:, active] - basis.T @ chance + adjustment
        # The adjustment counts as h more trials. Without their information the steps overshoot.
        information = gram(weights * (1 + leverage)) + 1e-12 * np.eye(columns)
        step = np.linalg.solve(information, score.T[..., None])[..., 0].T
        moving = np.einsum("al,al->l", step, score) > _TOLERANCE**2
        # No step moves the log odds by more than 1 in root mean square.
        step /= np.maximum(np.linalg.norm(step, axis=0) / rows**0.5, 1)
        coef[:, active[moving]] += step[:, moving]
        if not moving.all():
            active, present, offset = active[moving], present[:, moving], offset[:, moving]
        if not active.size:
            break
    return coef, shift, len(active)
