"""The images' noise, by factor analysis of their residuals.

Noise at location j is s_j (ε_j + Σ_l V_lj u_l), with ε white and u_l ~ N(0, Λ_l).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from imagereg.components.folds import fold_labels
from imagereg.components.matrices import leading_eigenpairs
from imagereg.runtime.stopping import check_stop

_LARGEST_RANK = 64
# Degrees of freedom with which the typical variance pulls on each location's own.
_PRIOR_DOF = 2
_FOLDS = 5
# Held-out images that measure a component's variance well enough, to about 14%. A fold with
# several times the second number is thinned to about that many.
_ENOUGH, _PLENTY = 100, 150
# More residual images than this are mixed down to it, which bounds the cost.
_MOST_IMAGES = 512
# As many as it learns from, and those that it holds out.
EXAMPLES = _MOST_IMAGES * _FOLDS // (_FOLDS - 1)


class HeldOut(NamedTuple):
    """Some people's noise, and the patterns s ∘ V that the others show."""

    patterns: np.ndarray  # (rank, location)
    images: np.ndarray  # (image, location)


class Noise(NamedTuple):
    """The noise as the residual images show it, in their units."""

    sd: np.ndarray  # s, (location,)
    components: np.ndarray  # V, (rank, location), with orthonormal or zero rows
    variances: np.ndarray  # Λ, (rank,)
    probes: np.ndarray  # (probe, location): held-out people's noise, less its part along V
    folds: list[HeldOut]

    @property
    def used(self) -> np.ndarray:
        """(rank,): the components that are not padding."""
        return np.asarray(self.components.any(axis=1))

    @property
    def patterns(self) -> np.ndarray:
        """s ∘ V."""
        return self.components * self.sd


def fit_noise(
    residuals: np.ndarray, dof: int, trends: np.ndarray, people: np.ndarray | None = None
) -> Noise:
    """The noise of (row, location) residuals, in components that also span the images `trends`.

    Principal components overstate their own variance and understate what is left, so both are
    measured in held-out people. Held-out mixtures of people would not do: they are independent of
    the rest only if everyone has one variance. A component of mere chance then gets no variance,
    so the rank can be generous: a quarter of the residual dof, and an eighth of the locations.
    """
    number, size = residuals.shape
    rank = min(dof // 4, size // 8, _LARGEST_RANK - len(trends))
    lift, rng = np.float32(np.sqrt(number / dof)), np.random.default_rng(0)

    side = np.random.default_rng(0).normal(size=size)

    def span(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        check_stop()
        training = _mixed_down(residuals, rows, rng)
        sd, components = _factors(training, max(rank, 0))
        basis = _orthonormal(np.r_[components, trends / sd], size // 2)
        scores = training @ (basis / sd).T.astype(training.dtype)
        turn = np.linalg.eigh(scores.T.astype(float) @ scores)[1].T[::-1]
        # LAPACK's signs can change with the rounding, so each is set by a fixed direction.
        return sd, np.where(turn @ (basis @ side) < 0, -1, 1)[:, None] * turn @ basis

    sd, components = span(np.arange(number))
    scores, left, folds, labels = [], [], [], fold_labels(number, _FOLDS, None, people)
    for fold in np.unique(labels)[: -(-_ENOUGH * _FOLDS // number)]:
        own_sd, own = span(np.flatnonzero(labels != fold))
        own = np.pad(own, ((0, max(len(components) - len(own), 0)), (0, 0)))[: len(components)]
        # Every so-many of them, since people may be in some order.
        rows = np.flatnonzero(labels == fold)
        images = residuals[rows[:: max(len(rows) // _PLENTY, 1)]] * lift
        folds.append((own * own_sd, images))
        scores.append(images @ (own / own_sd).T.astype(images.dtype))
        left.append(images / own_sd.astype(images.dtype))
        left[-1] -= scores[-1] @ own.astype(images.dtype)
    probes = np.concatenate(left)
    white = max(np.vecdot(probes, probes).mean(dtype=float) / (size - len(components)), 1e-6)
    levels = np.square(np.concatenate(scores), dtype=float).mean(axis=0) / white
    if len(levels):
        levels = optimize.isotonic_regression(levels, increasing=False).x
    probes *= sd.astype(probes.dtype)
    # Zero rows round the rank up, so that most data of one shape shares one compilation.
    padding = ((0, max(8, 1 << (len(levels) - 1).bit_length()) - len(levels)), (0, 0))
    return Noise(
        sd * np.sqrt(white),
        np.pad(components, padding),
        np.pad((levels - 1).clip(0), padding[0]),
        probes,
        [HeldOut(np.pad(own * np.sqrt(white), padding), images) for own, images in folds],
    )


def moderate(variance: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """Lift variances that are small by chance. Large ones stay, which errs on the safe side."""
    typical = np.median(variance)
    pooled = (dof * variance + _PRIOR_DOF * np.minimum(typical, 4 * variance)) / (dof + _PRIOR_DOF)
    return np.maximum(np.maximum(variance, pooled), 1e-10 * variance.mean())


def unevenness(variance: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Each location's sd over the typical one, shrunk to 1 by what chance alone would show."""
    logs = np.log(np.maximum(variance / variance.mean(), 1e-6))
    logs -= special.digamma(dof / 2) - np.log(dof / 2)
    chance = special.polygamma(1, dof / 2)
    # In smooth noise the observed spread is itself uncertain, so a small excess counts for none.
    excess = logs.var() - chance.mean()
    if excess < chance.mean() / 2:
        return np.ones(len(logs))
    shrunk = np.exp(excess / (excess + chance) * (logs - logs.mean()))
    return np.sqrt(shrunk / shrunk.mean())


def effective_size(images: np.ndarray) -> float:
    """tr(Σ)² / tr(Σ²): how many independent locations the (image, location) noise is worth."""
    gram = (images @ images.T).astype(float)
    between = np.square(gram[np.triu_indices(len(gram), 1)])
    size = np.diag(gram).mean() ** 2 / max(between.mean(), 1e-300) if between.size else 1.0
    return float(np.clip(size, 1, images.shape[1]))


def _mixed_down(images: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """These rows or, if they are many, orthonormal sums of a few each, with random signs."""
    if len(rows) <= _MOST_IMAGES:
        return images[rows]
    group = rng.permutation(len(rows)) % _MOST_IMAGES
    weights = rng.choice([-1, 1], len(rows)) / np.sqrt(np.bincount(group)[group])
    mixing = sparse.csr_array((weights, (group, rows)), (_MOST_IMAGES, len(images)), images.dtype)
    return mixing @ images


def _factors(training: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """s and V. ε's variance is what the components leave, and they are found again in its units."""
    components = _principal_components(training, rank)
    if not (rank := len(components)):
        return np.ones(training.shape[1]), components
    energy, scores = np.einsum("ij,ij->j", training, training), training @ components.T
    left = energy - np.square(scores).sum(axis=0) @ np.square(components)
    share = left / np.maximum(energy, 1e-30) * len(training) / (len(training) - rank)
    sd = np.sqrt(np.clip(share, 0.02, 1), dtype=float)
    return sd, _principal_components(training / sd.astype(training.dtype), rank)


def _principal_components(noise: np.ndarray, rank: int) -> np.ndarray:
    """The leading ones, as orthonormal (rank, location) rows."""
    values, vectors = leading_eigenpairs(noise, max(min(rank, len(noise)), 1))
    rank = min(rank, int(np.sum(values > 1e-6 * values[0])))
    return (vectors[:, :rank] / np.sqrt(values[:rank])).T.astype(noise.dtype) @ noise


def _orthonormal(images: np.ndarray, most: int) -> np.ndarray:
    """Rows that span the images, taken in order, less those that nearly repeat earlier ones."""
    # Gram and Schmidt on the weights of the images, so that each is read only twice.
    gram, weights = images @ images.T, np.empty((0, len(images)))
    for unit in np.diag(np.maximum(np.diag(gram), 1e-300) ** -0.5):
        rest = unit - (weights @ gram @ unit) @ weights
        if len(weights) < most and (square := rest @ gram @ rest) > 0.01**2:
            weights = np.r_[weights, [rest / square**0.5]]
    return weights @ images
