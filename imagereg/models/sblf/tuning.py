"""Held-out errors, which choose the local term, the number of factors and the bandwidth.

Nothing that a fold fits has seen the subjects that it holds out.
"""

from typing import NamedTuple

import numpy as np

from imagereg.components.folds import held_out_rows
from imagereg.inference.trace import Arrays
from imagereg.models.sblf.inputs import Parcel
from imagereg.models.sblf.local import fit_local, leading_scores, local_effect, standardise
from imagereg.runtime.stopping import check_stop

_FOLDS = 5
_PENALTIES = np.logspace(-3, 3, 7)


class Fold(NamedTuple):
    """What was learned from the subjects outside `test`, applied to all subjects."""

    test: np.ndarray  # (subject,), true where held out
    outcome: np.ndarray  # (subject, location): centred, and less the local term
    summed: np.ndarray  # (subject, location): the predictors, as the pilot chain weighs them
    scalars: np.ndarray
    pilot: Arrays


def held_out_subjects(subjects: int, seed: int) -> list[np.ndarray]:
    """Masks of five equal folds, which share compiled code. Up to four subjects are in none."""
    folds = held_out_rows(subjects, _FOLDS, np.random.default_rng(seed), size=subjects // _FOLDS)
    return [np.isin(np.arange(subjects), rows) for rows in folds]


def less_local(parcel: Parcel, test: np.ndarray, kinds: tuple[str, ...]) -> list[np.ndarray]:
    """The centred outcomes less each kind of local term, fitted without the `test` subjects."""
    outcome = parcel.outcome - parcel.outcome[~test].mean(axis=0, dtype=float)
    if not kinds:
        return [outcome]
    images = standardise(parcel.predictors, ~test).values
    seen = images.compress(~test, axis=1), outcome[~test]
    fits = [fit_local(*seen, kind == "varying") for kind in kinds]
    return [outcome - local_effect(images, fit.coef) for fit in fits]


def local_errors(residuals: list[np.ndarray], test: np.ndarray) -> np.ndarray:
    """(kind, held-out subject) mean squared errors, apart from the patterns left to the factors."""
    train = residuals[0][~test]
    patterns = np.linalg.qr(train.T @ leading_scores(train))[0]
    held = np.array([residual[test] for residual in residuals])
    return np.square(held - held @ patterns @ patterns.T).mean(axis=-1)


def loading_counts(loadings: np.ndarray) -> np.ndarray:
    """How many of each factor's loadings lie outside the central 90% of all, in falling order."""
    low, high = np.quantile(loadings, [0.05, 0.95])
    return np.sort(((loadings < low) | (loadings > high)).sum(axis=0))[::-1]


def elbow(counts: np.ndarray) -> int:
    """The change point: the split into a high and a low level that fits the counts best.

    Square roots give small and large counts a like variance.
    """
    if len(counts) == 1:
        return 1
    roots, before = np.sqrt(counts), np.arange(1, len(counts))
    excess = np.cumsum(roots - roots.mean())[:-1]
    return int(before[(excess**2 / (before * (len(counts) - before))).argmax()])


def held_out_errors(folds: list[Fold], basis: np.ndarray) -> np.ndarray:
    """(K, held-out subject) mean squared errors, for K = 0, 1, … up to the pilots' number."""
    directions, singular, _ = np.linalg.svd(basis, full_matrices=False)
    errors = np.concatenate([_fold_errors(fold, directions, singular) for fold in folds], axis=2)
    return errors[errors.mean(axis=2).argmin(axis=0), np.arange(errors.shape[1])] / len(basis)


def _fold_errors(fold: Fold, directions: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """(penalty, K, held-out subject) sums of squares.

    The fit is in closed form, by ridge regression of the outcome's leading components, which is
    near the posterior mean. `reach` holds the basis's singular values.
    """
    check_stop()
    test, train, pilot = fold.test, ~fold.test, fold.pilot
    images, scalars = (x - x[train].mean(axis=0) for x in (fold.summed, fold.scalars))
    spread = scalars[train].std(axis=0)
    kernel = np.zeros((len(test), train.sum()))
    for block in (images @ directions * reach, scalars / np.where(spread > 0, spread, np.inf)):
        kernel += block @ block[train].T / (np.square(block[train]).sum() / train.sum() or 1)
    # The basis reaches its weak directions only with large coefficients, which the prior resists.
    noise = np.hypot(pilot["sigma"].mean(), reach * pilot["sigma_basis"].mean())
    inside = fold.outcome @ directions
    values, vectors = np.linalg.eigh(kernel[train])
    left, singular, right = np.linalg.svd(inside[train] / noise, full_matrices=False)
    most = pilot["loadings"].shape[-1]
    maps = (singular[:, None] * right * noise)[:most]
    shrunk = kernel[test] @ vectors / (values + _PENALTIES[:, None, None])
    scores = shrunk @ (vectors.T @ left[:, :most])
    # What each further component takes off the error, given those before it.
    gram = maps @ maps.T
    gains = scores * (2 * inside[test] @ maps.T - scores @ (np.triu(gram) + np.triu(gram, 1)))
    gains = np.pad(gains, ((0, 0), (0, 0), (1, most - len(maps))))
    return np.square(fold.outcome[test]).sum(axis=1) - gains.cumsum(axis=2).mT


def first_as_good(errors: np.ndarray) -> int:
    """The first (candidate, subject) row within a paired standard error of the best."""
    gaps = errors - errors[errors.mean(axis=1).argmin()]
    return int((gaps.mean(axis=1) <= gaps.std(axis=1) / np.sqrt(gaps.shape[1])).argmax())
