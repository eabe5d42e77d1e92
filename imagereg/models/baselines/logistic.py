"""The elastic net for a binary outcome, by iteratively reweighted least squares."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from imagereg.components.folds import held_out_rows
from imagereg.components.ridge import spectrum
from imagereg.components.scaling import Standardised
from imagereg.models.baselines.path import FOLDS, choose, descend, penalty_path, widen
from imagereg.runtime.stopping import check_stop

_MAX_STEPS = 50
_TOLERANCE = 1e-3  # on the logit scale
# A prior sd for the standardised scalar terms, so that they stay finite if they part the classes.
_SCALAR_SD = 30.0


class Logistic(NamedTuple):
    """The fit at one penalty."""

    coef: np.ndarray
    gamma: np.ndarray
    logit: np.ndarray  # of every subject
    penalty: float
    converged: bool


class Weighted(NamedTuple):
    """The least-squares problem of one Newton step, with noise of variance 1 and γ taken out."""

    outcome: np.ndarray
    images: np.ndarray
    centre: np.ndarray  # γ = centre − overlap·β
    overlap: np.ndarray
    root: np.ndarray  # of γ's covariance, given β


def solve_logistic(data: Standardised, l1_ratio: float, penalty: float | None) -> Logistic:
    """Fit with this penalty, or with the one of least cross-validated log loss."""
    outcome, everyone, reduced = data.outcome, np.arange(len(data.outcome)), data
    if l1_ratio:
        largest = np.abs(outcome @ data.images).max() / (len(outcome) * l1_ratio)
        penalties = penalty_path(largest, penalty)
    else:
        # The ridge solution lies in the span of the images, so their components will do.
        values, vectors = spectrum(data.images)
        reduced = data._replace(images=vectors * np.sqrt(values))
        penalties = penalty_path(30 * values.sum() / len(outcome) ** 2, penalty, reach=1e-6)
    if penalty is None:
        folds = held_out_rows(len(outcome), FOLDS, np.random.default_rng(0), strata=outcome)
        paths = [_path(reduced, np.delete(everyone, rows), l1_ratio, penalties) for rows in folds]
        losses = (
            sum(
                -special.log_expit((2 * outcome - 1) * fit.logit)[rows].sum()
                for rows, fit in zip(folds, fits, strict=True)
            )
            for fits in zip(*paths, strict=True)
        )
        penalties = penalties[: choose(losses) + 1]
    *_, fit = _path(reduced, everyone, l1_ratio, penalties)
    if l1_ratio:
        return fit
    return fit._replace(coef=vectors @ (fit.coef / np.sqrt(values)) @ data.images)


def weighted(data: Standardised, logit: np.ndarray) -> Weighted:
    """The quadratic approximation of the log likelihood at these logits."""
    chance, terms = special.expit(logit), data.scalars.shape[1]
    weight = np.sqrt(np.maximum(chance * (1 - chance), 1e-5))[:, None]
    target = logit + (data.outcome - chance) / weight[:, 0] ** 2
    basis, triangle = np.linalg.qr(np.r_[weight * data.scalars, np.eye(terms) / _SCALAR_SD])
    values = np.pad(weight * np.c_[target, data.images], ((0, terms), (0, 0)))
    along, root = basis.T @ values, np.linalg.inv(triangle)
    values -= basis @ along
    return Weighted(values[:, 0], values[:, 1:], root @ along[:, 0], root @ along[:, 1:], root)


def _path(
    data: Standardised, rows: np.ndarray, l1_ratio: float, penalties: np.ndarray
) -> Iterator[Logistic]:
    """For each penalty, the fit to `rows`."""
    coef, logit = np.zeros(data.images.shape[1]), np.zeros(len(data.outcome))
    training = np.isin(np.arange(len(logit)), rows)
    for penalty in penalties:
        working, converged, total = (coef != 0) | (l1_ratio == 0), False, penalty * len(rows)
        for _ in range(_MAX_STEPS):
            check_stop()
            pull = np.abs((training * (data.outcome - special.expit(logit))) @ data.images)
            if not widen(working, pull, l1_ratio * total) and converged:
                break
            columns = data.images[:, working]
            own = Standardised(data.outcome[rows], data.scalars[rows], columns[rows], data.units)
            step = weighted(own, logit[rows])
            coef[working] = _least_squares(step, coef[working], l1_ratio, total)
            gamma = step.centre - step.overlap @ coef[working]
            logit, earlier = data.scalars @ gamma + columns @ coef[working], logit
            converged = bool(np.abs(logit - earlier)[rows].max() < _TOLERANCE)
        yield Logistic(coef.copy(), gamma, logit, float(penalty), converged)


def _least_squares(step: Weighted, start: np.ndarray, l1_ratio: float, total: float) -> np.ndarray:
    if not start.size:
        return start
    if l1_ratio:
        penalty = total / len(step.outcome)
        return descend(step.images, step.outcome, start, l1_ratio, penalty, tolerance=1e-7)[0]
    gram = step.images.T @ step.images + total * np.eye(len(start))
    return linalg.cho_solve(linalg.cho_factor(gram), step.outcome @ step.images)
