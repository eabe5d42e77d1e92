"""The covariance of the rows at each location, and generalised least squares under it.

    Cov(y_j) = σ_j² (diag(1 / w_j) + Σ_t Z_t Λ_tj Λ_tjᵀ Z_tᵀ)

A weight w_ij is 0 in a gap, and follows `sigma` or the known variances. With known variances, σ_j²
is their median, and the variance between subjects is a random term with a level for each row.
Binary images have the weights of `logistic` and a known σ_j², unless they have random terms.
"""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from imagereg.data.formula.design import Design
from imagereg.data.formula.factorisation import Factorisation, factorise
from imagereg.data.formula.variation import RandomTerm
from imagereg.data.images.blocks import SLAB_ENTRIES
from imagereg.locationwise.local_fit import LocalFit, Reader, less_product
from imagereg.locationwise.noise_scale import NoiseScale
from imagereg.locationwise.reml import Products, RandomEffects, Solution
from imagereg.locationwise.whitening import Whitening
from imagereg.runtime.arrays import namespace
from imagereg.runtime.compiling import product
from imagereg.runtime.devices import precision
from imagereg.runtime.parallel import spread

if TYPE_CHECKING:
    from imagereg.locationwise.sample import Sample

BETWEEN = ("between subjects",)
# Locations enough to learn what they all share, and to give the others' search a start.
_PILOT, _FIRST = 1000, 20
_SEARCHED_ENTRIES = 2**19
# Each round refits the noise's scale to residuals that were weighted by the last.
_SCALE_ROUNDS = 2
# A known variance is at least this share of the values' own, so that its weight is finite.
_LEAST_VARIANCE = 1e-6


class Covariance:
    """REML at each location of a sample.

    Attributes:
        effects: The random terms.
        theta: (location, θ).
        scale: The model of the noise's scale, if there is one.
        scale_coef: Its γ, as (column, location).
        converged: (location,).
    """

    def __init__(self, sample: "Sample") -> None:
        self.sample, (terms, _, sigma, variances), rows = (
            sample,
            sample.variation,
            len(sample.design),
        )
        if variances is not None:
            alone = RandomTerm(BETWEEN, np.arange(rows), Design(np.ones((rows, 1)), ("Intercept",)))
            terms = (alone, *terms)
        self.effects, size = RandomEffects(terms), sample.locations
        self.theta = np.zeros((size, len(self.effects.is_diagonal)))
        self._spread = np.zeros((*self.theta.shape, self.theta.shape[1]))
        self.converged, self.scale_coef = np.ones(size, bool), np.empty((0, size))
        self.scale: NoiseScale | None = None
        pilot = min(_PILOT, max(SLAB_ENTRIES // 4 // rows, 5 * _FIRST))
        self._pilot = np.sort(np.random.default_rng(0).permutation(size)[:pilot])
        self._estimate()
        for _ in range(_SCALE_ROUNDS if sigma else 0):
            self._estimate_scale()
            self._estimate()

    @property
    def is_singular(self) -> np.ndarray:
        """Over location: where a variance is zero or a correlation ±1, by lme4's tolerance."""
        return np.abs(self.theta[:, self.effects.is_diagonal]).min(axis=1, initial=1) < 1e-4

    def ratios(self) -> list[np.ndarray]:
        """Each term's (location, effect, effect) covariance over σ², in the user's units."""
        pairs = zip(self.effects.turns, self.effects.factors(self.theta), strict=True)
        return [turn @ factor @ factor.mT @ turn.T for turn, factor in pairs]

    def weights(self, fit: LocalFit) -> tuple[np.ndarray | None, np.ndarray | None]:
        """w as (row, location), unless all are 1; and σ², if it is known."""
        sample, weights, variance = self.sample, None, None
        if fit.present is not None and not fit.present.all():
            weights = fit.present.astype(float)
        if fit.known is not None:
            known = np.where(fit.mask, fit.known, np.nan)
            known = np.maximum(known, _LEAST_VARIANCE * fit.variance + 1e-300)
            variance = np.nanmedian(known, axis=0)
            weights = np.nan_to_num(variance / known)
        if sample.log_odds is not None and not sample.has_scaled_rows:
            weights = sample.information(fit.where) * (1 if weights is None else weights)
            variance = 1 / weights.mean(axis=0)
            weights = weights * variance
        if self.scale is not None:
            scaled = np.exp(self.scale.design @ (-2 * self.scale_coef[:, fit.where]))
            weights = scaled if weights is None else weights * scaled
        return weights, variance

    def products(self, fit: LocalFit, effects: RandomEffects | None = None) -> Products:
        """Those of least squares' basis and residuals, which are well conditioned."""
        weights, variance = self.weights(fit)
        if weights is None and fit.present is None and effects is None:
            squares = fit.variance * np.maximum(fit.dof, 1)
            nested, total = self.effects.with_residuals(self._of_design, fit.residuals, squares)
        else:
            effects = effects or self.effects
            nested, total = effects.products(fit.plain.basis, fit.residuals, weights)
        # The sites' tables are too small to repay a device.
        grows = self.sample.people is not None or fit.known is not None
        return Products(nested if grows else list(map(np.array, nested)), total, fit.dof, variance)

    def refine(self, fit: LocalFit) -> "MixedFit":
        """Generalised least squares, from ordinary least squares, whose residuals it overwrites."""
        theta, basis = self.theta[fit.where], fit.plain.basis
        found = self.effects.solve(self.products(fit), theta)
        fixed = slice(found.root.shape[1] - basis.shape[2], None)
        turn = found.root[:, fixed, fixed]
        shift = turn @ found.scores[:, fixed, None]
        if len(basis) == 1:
            residuals = less_product(fit.residuals, basis[0], shift[..., 0].T)
        else:
            residuals = fit.residuals - product(basis, shift)[..., 0].T
        whitening = Whitening(self.effects, theta, self.weights(fit)[0])
        changes = {
            "root": fit.root @ turn,
            "coef": fit.coef + (fit.root @ shift)[..., 0].T,
            "residuals": whitening(residuals[:, None])[:, 0],
            "variance": found.variance,
        }
        kept = {own.name: getattr(fit, own.name) for own in fields(fit) if own.init}
        return MixedFit(**kept | changes, covariance=self, whitening=whitening, solution=found)

    @cached_property
    def typical(self) -> Whitening:
        """W of complete rows at the typical location: the median covariances and mean weights."""
        weights = None
        if self.scale is not None:
            weights = np.exp(-2 * self.scale.design @ self.scale.pooled)
        elif self.sample.log_odds is not None:
            own = self.sample.information(self._pilot)
            weights = np.mean(own / own.mean(axis=0), axis=1, keepdims=True)
        elif self.sample.variation.variances is not None:
            own = np.hstack([self.weights(fit)[0] for fit in self.sample.plain_fits(self._pilot)])  # type: ignore[misc]
            logs = np.log(np.where(own > 0, own, 1)).sum(axis=1)
            weights = np.exp(logs / np.maximum((own > 0).sum(axis=1), 1))[:, None]
        return Whitening(self.effects, self.effects.median(self.theta), weights)

    @cached_property
    def typical_rows(self) -> Factorisation:
        """The scalar columns under `typical`, as one location's."""
        return factorise(self.typical(self.sample.design[..., None]).transpose(2, 0, 1))

    @cached_property
    def _of_design(self) -> Products:
        basis = self.sample.shared_design.factors.basis
        nested, total = self.effects.products(basis, np.zeros((basis.shape[1], 1)), None)
        return Products(nested, total, np.zeros(1), None)

    def _estimate(self) -> None:
        if not self.effects.terms:
            return
        start = None
        if self.sample.locations > 10 * _FIRST:
            first = self._minima(self._pilot[:: len(self._pilot) // _FIRST], None)
            start = self.effects.median(np.concatenate([own.point for _, own in first]))
        for found in spread(partial(Covariance._minima, start=start), self, self.sample.slabs()):
            for where, minimum in found:
                self.theta[where], self._spread[where], self.converged[where] = minimum

    @precision("float64")
    def _minima(self, where: np.ndarray, start: np.ndarray | None) -> list[Any]:
        """REML, for several blocks at a time where their products are small."""
        found, places, parts, left = [], [], [], len(where)
        for fit in self.sample.plain_fits(where, placed=True):
            places.append(fit.where)
            parts.append(self.products(fit))
            left -= len(fit.where)
            if not left or parts[0].entries * sum(map(len, places)) >= _SEARCHED_ENTRIES:
                minimum = self.effects.estimate(Products.joined(parts), start)
                found.append((np.concatenate(places), minimum))
                places, parts = [], []
        return found

    def _estimate_scale(self) -> None:
        free = 1 - np.square(self.typical_rows.basis[0]).sum(axis=1, keepdims=True)
        pilot = (self._responses(free, fit) for fit in self.sample.plain_fits(self._pilot))
        scale = NoiseScale(self.sample.variation.sigma, *map(np.hstack, zip(*pilot, strict=True)))
        coef = np.empty((self.sample.locations, len(scale.pooled)))
        self.sample.read(Reader(partial(self._scale_at, scale, free), coef.__setitem__), plain=True)
        self.scale, self.scale_coef = scale, coef.T
        del self.typical, self.typical_rows

    def _scale_at(self, scale: NoiseScale, free: np.ndarray, _: "Sample", fit: LocalFit) -> Any:
        return scale.fit(*self._responses(free, fit)).T

    def _responses(self, free: np.ndarray, plain: LocalFit) -> tuple[np.ndarray, np.ndarray]:
        """The responses and weights of `NoiseScale`. `free` is 1 − each row's leverage."""
        fit = self.refine(plain)
        kept = fit.whitening.noise_share()[:, 0] * free * fit.mask
        kept[kept < 1e-8] = 0
        squares = fit.whitening.noise(fit.residuals[:, None])[:, 0] ** 2
        if self.scale is not None:
            squares *= np.exp(self.scale.design @ (2 * self.scale_coef[:, fit.where]))
        return squares / np.where(kept > 0, kept, np.inf), kept


@dataclass
class MixedFit(LocalFit):
    """A `LocalFit` whose residuals are whitened, each location's by its own covariance."""

    covariance: Covariance
    whitening: Whitening
    solution: Solution

    @cached_property
    def rows(self) -> Factorisation:
        """Where only sites or `sigma` part the locations' designs, the typical one stands for all.

        A sandwich takes only a ratio from it, and is then as cheap as that of least squares.
        """
        sample = self.covariance.sample
        if sample.people is None and not sample.has_own_design[self.where[0]]:
            return self.covariance.typical_rows
        basis = namespace(self.residuals).asarray(self.plain.basis)
        whitened = self.whitening(basis.transpose(1, 2, 0)).T.copy()
        return Factorisation(product(self._turn.mT, whitened).mT, self.root)

    def random_part(self) -> np.ndarray:
        """Σ_t Z_t û_t as (row, location), also in the gaps."""
        effects, theta = self.covariance.effects, self.covariance.theta[self.where]
        dual, total = self.whitening.transposed(self.residuals[:, None])[:, 0], 0 * self.residuals
        for k, factor in enumerate(effects.factors(theta)):
            for column in factor.T:
                effect = effects.designs[k] @ column
                total += effect * (effects.members[k] @ (effect * dual))[effects.terms[k].codes]
        return total

    def dof_of(self, contrast: np.ndarray) -> np.ndarray:
        """Satterthwaite's, 2 / Var(log of the squared error), as lmerTest has them."""
        covariance, found, direction = self.covariance, self.solution, contrast @ self.root
        direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        along = [product(direction[:, None, None], overlap)[:, :, 0] for overlap in found.overlaps]
        theta, squares = covariance.theta[self.where], [np.asarray(a @ a.mT) for a in along]
        slopes = found.slopes + covariance.effects.chained(squares, theta)
        doubt = np.square(slopes[:, None] @ covariance._spread[self.where]).sum(axis=(1, 2))
        residual = 1 / super().dof_of(contrast)
        if covariance.scale is not None:
            weights = self.plain.basis @ (self._turn @ direction[..., None])
            shares = self.whitening.noise(self.whitening(weights.transpose(1, 2, 0)))[:, 0] ** 2
            doubt += covariance.scale.doubt(shares)
        doubt += residual * (covariance.sample.variation.variances is None)
        return np.maximum(1 / np.maximum(doubt, residual), 1)

    @property
    def _turn(self) -> np.ndarray:
        """What makes least squares' basis orthonormal again, once it is whitened."""
        columns = self.root.shape[1]
        return self.solution.root[:, -columns:, -columns:]
