"""What follows from a parcel's draws and its data: the intercept, likelihoods and residuals."""

from functools import cached_property

import numpy as np

from imagereg.components.noise.factors import Factors, mahalanobis
from imagereg.components.scaling import whiten
from imagereg.data.images.blocks import blocks
from imagereg.inference.trace import Arrays
from imagereg.models.sblf.inputs import Reduction
from imagereg.models.sblf.local import local_effect, location_moments

_PROBES = 64
_RESIDUAL_DRAWS = 100


def expected_factors(draws: Arrays, images: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """E η as (draw, subject, factor), from centred (predictor, subject, knot) projections."""
    summed = np.tensordot(draws["predictor_weight"], images, 1)
    return summed @ draws["factor_coef"] + scalars @ draws["factor_scalar_coef"]


class Completion:
    """A parcel's data, with its draws as `Reduction.restore` gives them.

    A fit with no local term is treated as having one of no predictors.
    """

    def __init__(self, reduction: Reduction, draws: Arrays) -> None:
        self.reduction, self.number = reduction, len(draws["sigma"])
        self.draws = {"local_coef": np.empty((self.number, 1, 0))} | draws
        self.images = np.empty((*reduction.centred.T.shape, 0))
        if "local_coef" in draws:
            self.images = reduction.standardised.values
        self.reach = reduction.directions.T @ reduction.basis  # QᵀB

    def intercept_errors(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, location) values of U less the mean image.

        Under its flat prior, they are distributed as the mean of n subjects' errors.
        """
        basis, loadings = self.reduction.basis, self.draws["loadings"]
        coef = np.vecdot(loadings, rng.normal(size=loadings[:, :1].shape))
        coef += self.draws["sigma_basis"][:, None] * rng.normal(size=coef.shape)
        errors = rng.standard_normal((self.number, len(basis)), np.float32)
        errors *= self.draws["sigma"][:, None]
        errors += coef @ basis.T.astype(np.float32)
        return errors / len(self.reduction.centred) ** 0.5

    def log_likelihood(self, intercept_errors: np.ndarray) -> np.ndarray:
        """(draw, subject) values, with η and θ integrated out."""
        (locations, knots), parts = self.reduction.basis.shape, []
        width = locations if self.draws["local_coef"].shape[1] > 1 else knots
        for rows in blocks(self.number, len(self.reduction.centred) * width):
            draws = self._some(rows)
            total, inside = self._less_local(draws["local_coef"], intercept_errors[rows])
            outside = total - np.vecdot(inside, inside)
            variance = np.square(draws["sigma"][:, None], dtype=float)
            along = variance + draws["sigma_basis"][:, None] ** 2 * np.square(self.reach).sum(1)
            noise = Factors((self.reach @ draws["loadings"]).mT, along)
            squares, volume = mahalanobis(inside - self._factors(draws) @ noise.loadings, noise)
            volume = volume[:, None] + (locations - knots) * np.log(variance)
            parts.append(squares + outside / variance + volume)
        return -(np.concatenate(parts) + locations * np.log(2 * np.pi)) / 2

    def probes(self, intercept: np.ndarray) -> np.ndarray:
        """Draws of the predicted images at a few pairs of a subject and a location."""
        (locations, subjects, _), local = self.images.shape, self.draws["local_coef"]
        who = np.arange(_PROBES) % subjects
        where = np.linspace(0, locations - 1, _PROBES).astype(int)
        images, scalars = self.reduction.images[:, who], self.reduction.scalars[who]
        factors = expected_factors(self.draws, images.astype(np.float32), scalars)
        maps = self.reduction.basis[where].astype(np.float32) @ self.draws["loadings"]
        own = np.vecdot(local[:, where % local.shape[1]], self.images[where, who])
        return intercept[:, where] + np.vecdot(factors, maps) + own

    @cached_property
    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """The (subject, location) posterior mean of the residuals, and their sd at each location.

        Squares are averaged over draws, since those about the posterior mean are overfitted.
        """
        centred, basis = self.reduction.centred, self.reduction.basis
        total, squares = np.zeros(centred.shape), np.zeros(len(basis))
        for rows in blocks(len(self._spaced), centred.size):
            draws = self._some(self._spaced[rows])
            residual = centred - self._factors(draws) @ (basis @ draws["loadings"]).mT
            residual -= local_effect(self.images, draws["local_coef"])
            total += residual.sum(axis=0)
            squares += np.einsum("div,div->v", residual, residual)
        return total / len(self._spaced), np.sqrt(squares / len(self._spaced) / (len(centred) - 1))

    def widening(self) -> np.ndarray:
        """What to add to the draws of a, so that their covariance V is at least the sandwich's.

        The model gives all subjects the same slopes and variance. Where they differ, it counts each
        of a subject's locations as fresh evidence. With gradients g_i of the log-likelihood and
        information H, the sandwich is V + V(Σ_i g_i g_iᵀ − H)V.
        """
        draws, directions, reach = self._some(self._spaced), self.reduction.directions, self.reach
        maps = np.hstack(reach @ draws["loadings"]) / np.sqrt(len(self._spaced))
        covariance = maps @ maps.T + np.mean(draws["sigma_basis"] ** 2) * reach @ reach.T
        variance, residual = np.square(draws["sigma"], dtype=float).mean(), self.residuals[0]
        # An image's inverse covariance is (I − Q · shrink · Qᵀ) / σ_e².
        shrink = np.linalg.solve(covariance + variance * np.eye(len(reach)), covariance)
        whitened = residual - residual @ directions @ shrink @ directions.T
        gradients = np.einsum("vip,iv->ip", self.images, whitened) / variance
        inside, products = self.reduction.local_inside, self._moments[2].sum(axis=0)
        information = (products - np.tensordot(inside @ shrink, inside, ((1, 2),) * 2)) / variance

        centred = self.draws["local_coef"][:, 0] - self._moments[0]
        white = whiten(centred)[0]
        root = white.T @ centred / self.number
        values, vectors = np.linalg.eigh(root @ (gradients.T @ gradients - information) @ root.T)
        return white @ (vectors * (np.sqrt(1 + values.clip(0)) - 1) @ vectors.T) @ root

    @cached_property
    def _spaced(self) -> np.ndarray:
        return np.arange(0, self.number, -(-self.number // _RESIDUAL_DRAWS))

    @cached_property
    def _moments(self) -> tuple[np.ndarray, ...]:
        """The mean of a, the outcomes less its term, and each subject's XᵀX and XᵀZ of those.

        A draw departs little from that mean, so its squares follow from these and lose no digits.
        """
        mean = self.draws["local_coef"].mean(axis=0, dtype=float)
        outcome = self.reduction.centred - local_effect(self.images, mean)
        return mean, outcome, *location_moments(self.images.swapaxes(0, 1), outcome)[:2]

    def _some(self, chosen: slice | np.ndarray) -> Arrays:
        return {name: values[chosen] for name, values in self.draws.items()}

    def _factors(self, draws: Arrays) -> np.ndarray:
        return expected_factors(draws, self.reduction.images, self.reduction.scalars)

    def _less_local(self, local: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centred outcomes less each draw's local term and (draw, location) shift.

        Gives their (draw, subject) sums of squares, and their (draw, subject, knot) part on Q.
        """
        directions = self.reduction.directions
        if local.shape[1] > 1:
            whole = self.reduction.centred - local_effect(self.images, local) - shift[:, None]
            return np.vecdot(whole, whole), np.tensordot(whole, directions, 1)
        mean, outcome, gram, cross = self._moments
        change, overlap = local[:, 0] - mean, np.tensordot(shift, self.images, 1) - cross
        squares = np.vecdot(outcome, outcome) - 2 * shift @ outcome.T
        squares += np.square(shift, dtype=float).sum(axis=1, keepdims=True)
        squares += np.vecdot(np.tensordot(change, gram, (1, 1)) + 2 * overlap, change[:, None])
        inside = outcome @ directions - (shift @ directions)[:, None]
        if change.size:
            inside -= np.tensordot(change, self.reduction.local_inside, 1)
        return squares, inside
