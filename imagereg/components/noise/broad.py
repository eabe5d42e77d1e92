"""The broad part of an image outcome's noise: variances along patterns and smooth bumps.

A local correlation cannot hold what distant places share, and principal components from a few
people hold it only roughly. So the noise also varies along fixed trends, and bumps of every width.
All those variances maximise the likelihood of people who had no part in the components.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from imagereg.components.noise.patterns import HeldOut

# Without bumps, PING's intervals covered 0.82 of patches planted in the caudate.
_MOST_BUMPS = 96
# A bump's sd, over the distance from its centre to the nearest earlier one.
_WIDTH = 0.7
# The first bumps that share a variance. Each later group is twice the one before.
_WIDEST = 8
_STEPS = 40


Whiten = Callable[[np.ndarray], np.ndarray]


class BroadNoise(NamedTuple):
    """In whitened images, where the local noise is standard normal."""

    basis: np.ndarray  # (rank, location): basis.T @ basis projects on the broad part
    loadings: np.ndarray  # (direction, rank): the scores of the patterns, trends and bumps
    excess: np.ndarray  # (rank, rank): the scores' covariance, less the identity


def bumps(coords: np.ndarray) -> np.ndarray:
    """Gaussian bumps from wide to narrow, each at the location farthest from those before it."""
    images = np.empty((min(_MOST_BUMPS, len(coords) // 4), len(coords)))
    # A tilt too slight to matter breaks the ties in a symmetric domain.
    tilt = np.linspace(1, 1 + 1e-6, len(coords))
    nearest = np.square(coords - coords.mean(axis=0)).sum(axis=1)
    nearest = nearest.max() + 1e-3 * nearest
    for image in images:
        centre = np.argmax(nearest * tilt)
        squares = np.square(coords - coords[centre]).sum(axis=1)
        image[:] = np.exp(-np.minimum(squares / (2 * _WIDTH**2 * max(nearest[centre], 1e-30)), 30))
        nearest = np.minimum(nearest, squares)
    return images


def fit_broad_noise(
    whiten: Whiten, folds: Sequence[HeldOut], trends: np.ndarray, smooth: np.ndarray
) -> np.ndarray:
    """The variances of the patterns, and then of the `trends` and of the `smooth` bumps.

    The first two trends are constants, with a variance each. The others share one.
    """
    rank, fixed = len(folds[0].patterns), whiten(np.r_[trends, smooth])
    levels = np.log2(1 + np.arange(len(smooth)) / _WIDEST).astype(int)
    kinds = np.r_[np.arange(len(trends)).clip(max=2), 3 + levels]
    groups = np.unique(np.r_[np.arange(rank), rank + kinds], return_inverse=True)[1]
    among, moments = fixed @ fixed.T, []
    for fold in folds:
        own, images = whiten(fold.patterns), whiten(fold.images)
        between = own @ fixed.T
        gram = np.block([[own @ own.T, between], [between.T, among]])
        moments.append((gram, np.c_[images @ own.T, images @ fixed.T]))
    return _variance_components(moments, groups)


def on_basis(whitened: np.ndarray, variances: np.ndarray) -> BroadNoise:
    """The broad part, from its whitened (direction, location) images and their variances."""
    gram = whitened @ whitened.T
    scale = np.where(np.diag(gram) > 0, np.diag(gram).clip(1e-300) ** -0.5, 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > 1e-9
    # The symmetric root, which unlike the eigenvectors moves smoothly with the data.
    inverse = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T * scale
    loadings = gram @ inverse.T
    return BroadNoise(inverse @ whitened, loadings, loadings.T * variances @ loadings)


def _variance_components(
    moments: Sequence[tuple[np.ndarray, np.ndarray]], groups: np.ndarray
) -> np.ndarray:
    """The a for images of covariance I + Dᵀ diag(a) D, from each fold's DDᵀ and its scores on D.

    A step scales each group's variance by its scores' observed over their expected squares.
    """
    variances = np.bincount(groups) / np.bincount(groups, np.diag(moments[0][0])).clip(1e-30)
    for _ in range(_STEPS):
        observed, expected = np.zeros((2, len(groups)))
        for gram, scores in moments:
            inverse = np.linalg.inv(np.eye(len(gram)) + gram * variances[groups])
            observed += np.square(scores @ inverse.T).sum(axis=0)
            expected += len(scores) * np.vecdot(inverse, gram)
        variances *= np.bincount(groups, observed) / np.bincount(groups, expected).clip(1e-300)
    return variances[groups]
