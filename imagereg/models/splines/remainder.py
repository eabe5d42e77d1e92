"""What the splines cannot follow, such as a sharp edge: a remainder δ_c(z) ~ N(0, τ_c²(z)).

The gap d from a spline fit to least squares is δ plus noise of covariance s²U, for U = (XᵀX)⁻¹.
With T = diag(τ²)/s², δ | d ~ N(Gd, s²GU) at each location, where the gain G is T(T + U)⁻¹.
"""

from typing import NamedTuple

import numpy as np

from imagereg.components.least_squares import least_squares
from imagereg.models.splines.inputs import Inputs, Piece, centring
from imagereg.spatial.approximation import NULL_MAPS, remainder_weight


class Remainder(NamedTuple):
    """Of one slice, on the scaled design."""

    least_squares: np.ndarray  # (column, location)
    inside: np.ndarray  # (subject, location): the residuals' part on the splines
    outside: np.ndarray  # and the rest of them
    prior_sd: np.ndarray  # τ, (column, location), for columns that are centred
    gain: np.ndarray  # (location, column, column)
    weight: np.ndarray  # (term, location): the variance of δ | d over that of least squares

    def added_to(self, fitted: np.ndarray) -> np.ndarray:
        """(column, location) maps with their expected remainder."""
        return fitted + np.einsum("vcd,dv->cv", self.gain, self.least_squares - fitted)


def estimate_remainder(inputs: Inputs, piece: Piece) -> Remainder:
    """τ is zero for a map unless its gap stands out from the noise somewhere in the slice."""
    design, basis, (subjects, size) = inputs.design, piece.basis, piece.images.shape
    # An uncentred intercept would inherit every other map's remainder.
    turn = centring(design, inputs.terms)
    centred = design @ turn
    plain, smooth = least_squares(centred, piece.images), least_squares(centred, piece.scores)
    fitted = basis.expand(smooth.coef)
    gap = plain.coef - fitted
    inside = basis.expand(piece.scores - centred @ smooth.coef)
    outside = piece.images - centred @ plain.coef - inside
    # Splines that span the locations leave only rounding outside them.
    squares = np.square(outside) + 1e-10 * plain.variance.mean() + 1e-300
    variance, unscaled = squares.sum(axis=0) / inputs.dof, plain.unscaled
    ratio = np.zeros(gap.shape)
    if inputs.options.remainder:
        influence = unscaled @ centred.T
        free = np.maximum(1 - (influence.T * centred).sum(axis=1), 1e-6)
        # On lesions the sandwich alone is far too small, and so is the classical variance
        # where people differ in spread.
        noise = np.maximum(influence**2 / free @ squares, np.outer(np.diag(unscaled), variance))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (NULL_MAPS, subjects))
        null = signs @ outside / np.sqrt(inputs.dof * variance)
        for column, t in enumerate(gap / np.sqrt(noise)):
            weight = remainder_weight(piece.layout, fitted[column], t, inputs.dof, null)
            ratio[column] = unscaled[column, column] * weight / (1 - weight)

    gain = np.zeros((size, *unscaled.shape))
    some = ratio.any(axis=0)
    prior = ratio.T[some, :, None] * np.eye(len(unscaled))
    gain[some] = prior @ np.linalg.inv(prior + unscaled)
    readout = (inputs.readout @ turn)[: len(inputs.terms)]
    spread = np.einsum("tc,vct->tv", readout, gain @ (unscaled @ readout.T))
    weight = (spread / np.diag(readout @ unscaled @ readout.T)[:, None]).clip(0, 1)
    gain = turn @ gain @ np.linalg.inv(turn)
    return Remainder(turn @ plain.coef, inside, outside, np.sqrt(ratio * variance), gain, weight)
