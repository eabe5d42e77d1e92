"""The prior Γ of a map's dense part, from what the PING map leaves of least squares.

Γ shrinks the generalised least squares of that rest on the patterns V, so it is learnt from those
scores. But whether there is a dense part at all is judged on the plain projections, whose variances
were measured in held-out people. The generalised scores lean on the held noise being right in every
direction, and in lesion maps they show a dense part where there is none.
"""

import numpy as np

from imagereg.components import dense_prior
from imagereg.components.noise.covariance import FullNoise, Whitened
from imagereg.components.noise.local import whiten_each


def dense_covariances(
    noise: FullNoise, of_row: Whitened, unit: np.ndarray, maps: np.ndarray, rests: np.ndarray
) -> np.ndarray:
    """Each term's Γ, as (term, rank, rank).

    The `maps` and the `rests` are (term, location), in units of least squares' error. `unit` is
    what 1 in the noise is in the images, at each location.
    """
    factors = noise.factors
    used = np.flatnonzero(factors.used)
    covariances = np.zeros((len(maps), *2 * (len(factors.components),)))
    if not used.size:
        return covariances
    components, measured = factors.components[used], 1 + factors.variances[used]
    shapes, mean = noise.trends / factors.sd @ components.T, components @ (unit * factors.sd)

    def candidates(levels: np.ndarray, rotation: np.ndarray) -> dense_prior.Candidates:
        total = len(unit) + np.sum((levels - 1).clip(0))
        return dense_prior.candidates(levels, shapes @ rotation, total, mean @ rotation)

    local, (basis, loadings, excess) = of_row
    weighted = np.linalg.solve(np.eye(len(excess)) + excess, loadings[used].T).T
    # The prior is set out along the directions in which the estimate's errors are independent.
    information, rotation = np.linalg.eigh(weighted @ loadings[used].T)
    levels = 1 / information
    drawn, plain = candidates(levels, rotation), candidates(measured, np.eye(len(used)))
    scores = whiten_each(local, rests) @ basis.T @ weighted.T @ rotation * levels
    sizes = np.square(maps / factors.sd).sum(axis=1) / (len(unit) + factors.variances.sum())
    for term, projections in enumerate(rests / factors.sd @ components.T):
        alone = dense_prior.posterior(plain, projections, measured, sizes[term])[0]
        others = dense_prior.posterior(drawn, scores[term], levels, 0.0)[1:]
        others /= max(others.sum(), 1e-300)
        whole = dense_prior.averaged_covariance(drawn, np.r_[alone, (1 - alone) * others], levels)
        # ζ supplies the least variance that every candidate has.
        whole -= np.diag(dense_prior.UNSEEN * levels)
        covariances[term][np.ix_(used, used)] = rotation @ whole @ rotation.T
    return covariances
