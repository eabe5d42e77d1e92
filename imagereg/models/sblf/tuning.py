"""The number of factors and the bandwidth, from one short chain with many factors."""

import numpy as np

from imagereg.evidence.folds import fold_labels
from imagereg.inference.trace import Arrays
from imagereg.models.sblf.problem import Reduction
from imagereg.stopping import check_stop

_FOLDS = 5
_PENALTIES = np.logspace(-3, 3, 7)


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


def held_out_errors(reduction: Reduction, pilot: Arrays) -> np.ndarray:
    """(K, subject) mean squared errors for K = 1, 2, …, by five-fold cross-validation.

    Each fold is fitted in closed form, by ridge regression of the outcome's leading components,
    which is near the posterior mean. The weights of the predictors are the pilot's.
    """
    summed = np.tensordot(pilot["predictor_weight"].mean(axis=0), reduction.images, 1)
    gram = np.zeros((len(summed),) * 2)
    for block in (summed, reduction.scalars / reduction.scalars.std(axis=0)):
        gram += block @ block.T / (np.square(block).sum() / len(block) or 1)
    # The basis reaches its weak directions only with large coefficients, which the prior resists.
    reach = np.linalg.norm(reduction.basis.T @ reduction.directions, axis=0) ** 2
    noise = np.sqrt(pilot["sigma"].mean() ** 2 + reach * pilot["sigma_basis"].mean() ** 2)
    most, folds = pilot["loadings"].shape[-1], fold_labels(len(gram), _FOLDS, None)
    errors = np.zeros((len(_PENALTIES), most, len(gram)))
    for fold in np.unique(folds):
        check_stop()
        test, train = folds == fold, folds != fold
        inside = reduction.inside - reduction.inside[train].mean(axis=0)
        outside = reduction.outside[test] - reduction.outside[train].mean(axis=0)
        kernel = gram - gram[train].mean(axis=0)
        kernel -= kernel[:, train].mean(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(kernel[train][:, train])
        left, singular, right = np.linalg.svd(inside[train] / noise, full_matrices=False)
        kept = np.arange(len(singular)) <= np.arange(most)[:, None]
        for row, penalty in zip(errors, _PENALTIES, strict=True):
            scores = kernel[test][:, train] @ vectors / (values + penalty) @ vectors.T @ left
            predicted = (scores * singular * kept[:, None]) @ right * noise
            row[:, test] = np.square(inside[test] - predicted).sum(-1) + np.square(outside).sum(-1)
    return errors[errors.mean(axis=2).argmin(axis=0), np.arange(most)] / len(reduction.basis)


def first_as_good(errors: np.ndarray) -> int:
    """The first (candidate, subject) row within a paired standard error of the best."""
    gaps = errors - errors[errors.mean(axis=1).argmin()]
    return int((gaps.mean(axis=1) <= gaps.std(axis=1) / np.sqrt(gaps.shape[1])).argmax())
