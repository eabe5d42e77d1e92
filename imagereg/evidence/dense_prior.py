"""The prior of a map's dense part, learnt from the map's scores on the noise's components.

Real effects are broad, and lie mostly along the patterns in which people differ anyway. So the
dense part has the covariance Γ = size · Σ_k share_k K_k, over kernels K_k: a constant, a constant
in units of the noise, broad trends, and four bands of the noise's components. The size is
heavy-tailed and the shares are Dirichlet. A few scores say little about them, so they are
averaged over their posterior and not maximised.
"""

import itertools

import numpy as np
from scipy import stats

from imagereg.spatial.domain import Domain

# Where each band of the noise's components begins.
_BANDS = (0, 1, 3, 8)
# The Dirichlet's concentrations for the first three kernels. The bands have 0.8 between them,
# in proportion to their noise.
_CONCENTRATIONS = (0.4, 0.1, 0.2)
# The median of the size: the dense part's mean square, in squared standard errors.
_TYPICAL_SIZE = 2.0
# Shrinkage along one or two directions cannot beat least squares everywhere (Stein 1956). So a
# component that holds a share s of the noise gets at least this times s of its variance as prior.
_LEADING = 6.0
# Nor is the mean over locations worth shrinking: it is one number, often much of the noise, and the
# first that a reader checks. Its prior variance is at least this many times its error's.
_MEAN = 25.0
# The largest prior chance that a map is sparse alone, and the sparse size that earns half of it.
_ALONE, _HALF_WAY = 0.75, 0.5
# A dense part below this share of the noise's variance cannot be told from none.
UNSEEN = 0.2
_CANDIDATES = 2048
# Candidates with less than this share of the best one's chance are not worth inverting.
_NEGLIGIBLE = np.exp(-12)


def broad_images(domain: Domain) -> np.ndarray:
    """Orthonormal polynomials of the coordinates up to the second degree, the constant first."""
    centred = domain.coords - domain.coords.mean(axis=0)
    axes = (centred / np.where(centred.std(axis=0) > 0, centred.std(axis=0), 1)).T
    products = [a * b for a, b in itertools.combinations_with_replacement(axes, 2)]
    basis, triangle = np.linalg.qr(np.array([np.ones(domain.size), *axes, *products]).T)
    return basis.T[np.abs(np.diag(triangle)) > 1e-6 * abs(triangle[0, 0])]


def candidates(
    levels: np.ndarray, shapes: np.ndarray, total: float, mean_weights: np.ndarray
) -> np.ndarray:
    """Quasi-random (candidate, rank, rank) draws of Γ from its prior. The first is zero.

    Args:
        levels: The noise's variance along each component.
        shapes: The scores of the constant map, and then of `broad_images`.
        total: The noise's variance, summed over all locations.
        mean_weights: What a score of 1 on each component adds to the map's mean, in any unit.
    """
    band = np.searchsorted(_BANDS, np.arange(len(levels)), "right") - 1
    bands = [np.diag(levels * (band == k)) for k in range(len(_BANDS))]
    kernels = np.array([*(part.T @ part for part in np.split(shapes, [1, 2])), *bands])
    traces = np.trace(kernels, axis1=1, axis2=2)
    noise_shares = traces[-len(bands) :] / levels.sum()
    uniform = stats.qmc.Sobol(len(kernels) + 1, seed=0).random(_CANDIDATES)
    shares = stats.gamma.ppf(uniform[:, 1:], [*_CONCENTRATIONS, *(0.8 * noise_shares).clip(0.008)])
    sizes = _TYPICAL_SIZE * total * np.tan(np.pi / 2 * uniform[:, :1]) ** 2
    weights = sizes * shares / shares.sum(axis=1, keepdims=True) / np.maximum(traces, 1e-9)
    drawn = np.tensordot(weights, kernels, 1) + np.diag(_LEADING * levels**2 / total)
    # The noise's covariance with the mean: the one direction that leaves other contrasts alone.
    with_mean = levels * mean_weights
    drawn += _MEAN * np.outer(with_mean, with_mean) / max(with_mean @ mean_weights, 1e-300)
    drawn[0] = 0
    return drawn + np.diag(UNSEEN * levels)


def log_odds(
    drawn: np.ndarray, scores: np.ndarray, noise: np.ndarray, sparse_size: float
) -> np.ndarray:
    """The candidates' log posterior, up to a constant. The first is that the map is sparse alone.

    `noise` is the scores' variance, and `sparse_size` the sparse part's mean square in squared
    standard errors. The more of the map that explains, the likelier it is to be the whole.
    """
    sd = np.sqrt(noise)
    totals = np.eye(len(sd)) + drawn / np.outer(sd, sd)
    roots = np.linalg.cholesky(totals)
    whitened = np.zeros(roots.shape[:2])
    for row, score in enumerate(scores / sd):  # forward substitution, for all candidates at once
        whitened[:, row] = (score - np.vecdot(roots[:, row], whitened)) / roots[:, row, row]
    evidence = (
        -np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1) - np.vecdot(whitened, whitened) / 2
    )
    alone = max(_ALONE * sparse_size / (sparse_size + _HALF_WAY), 1e-6)
    evidence[0] += np.log(alone / (1 - alone) * (len(drawn) - 1))
    return evidence


def averaged_covariance(drawn: np.ndarray, chances: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The one Γ that shrinks scores of this variance as the candidates do on average."""
    sd, likely = np.sqrt(noise), chances > _NEGLIGIBLE * chances.max()
    kept = np.linalg.inv(np.eye(len(sd)) + drawn[likely] / np.outer(sd, sd))
    average = np.linalg.inv(np.tensordot(chances[likely] / chances[likely].sum(), kept, 1))
    return ((average + average.T) / 2 - np.eye(len(sd))) * np.outer(sd, sd)
