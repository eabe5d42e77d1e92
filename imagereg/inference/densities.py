"""Each subject's log-likelihood under draws of an image outcome's maps."""

import numpy as np

from imagereg.components.noise.patterns import Noise
from imagereg.data.images.blocks import blocks
from imagereg.locationwise.summary import Given


def subject_densities(
    residuals: np.ndarray, given: Given, noise: Noise, coef: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """(chain, draw, subject), with the subject effects and the flat terms integrated out.

    Args:
        residuals: (subject, location), of least squares and in the images' units. They may be
            overwritten.
        given: The terms that have a prior.
        noise: In the images' units.
        coef: (chain, draw, term, location) draws of those terms.
        scale: (chain, draw) factors on the noise's sd.
    """
    dtype, exposures, draws = coef.dtype, given.exposures, coef.reshape(-1, *coef.shape[2:])
    sd, components = noise.sd.astype(dtype), noise.components.astype(dtype)
    taken = noise.variances / (1 + noise.variances)
    own = residuals.astype(dtype, copy=False)
    own /= sd
    scores, squares = own @ components.T, np.empty((len(draws), len(own)))
    squares[:] = np.vecdot(own, own) - scores**2 @ taken
    # Each block reads all the residuals, so many subjects call for many draws.
    for some in blocks(len(draws), draws[0].size, fewest=max(32, len(own) // 16)):
        gaps = (draws[some] - given.estimate.astype(dtype)) / sd
        flat, shape = gaps.reshape(-1, gaps.shape[-1]), (*gaps.shape[:2], -1)
        along = (flat @ components.T).reshape(shape)
        cross = (flat @ own.T).reshape(shape) - along * taken @ scores.T
        inner = gaps @ gaps.mT - along * taken @ along.mT
        squares[some] += np.einsum("it,dti->di", exposures, inner @ exposures.T - 2 * cross)
    # A residual from the controls has 1 − h times the noise's variance; the error of predicting
    # the subject from the others has 1/(1 − h) times it.
    free = np.maximum(1 - np.square(given.others.basis).sum(axis=1), 1e-8)
    variance, squares = scale[..., None] ** 2, squares.reshape(*scale.shape, -1)
    constant = np.log(2 * np.pi * noise.sd**2).sum() + np.log1p(noise.variances).sum()
    return -(squares / (variance * free) + len(sd) * np.log(variance / free) + constant) / 2
