"""The whole covariance of the noise, for a model that whitens the images with it.

    Σ = DᵀAD + S C S

D holds the patterns V of `patterns`, trends and bumps, with the variances A of `broad`. What V
leaves of held-out people is `local`: a scale S at each location, and a Matérn correlation C.

In five real cohorts, a blob's height has up to 6.8 times the error that `patterns` alone claims,
2.1 times with C, and 1.4 times with A as well. docs/benchmarks.md has the figures, under PING.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from imagereg.components.dense_prior import broad_images
from imagereg.components.noise.broad import BroadNoise, bumps, fit_broad_noise, on_basis
from imagereg.components.noise.local import LocalNoise, fit_local_noise, whiten_each
from imagereg.components.noise.patterns import Noise, fit_noise
from imagereg.spatial.domain import Domain
from imagereg.spatial.vecchia import Whitener


class Whitened(NamedTuple):
    """A whitener of the local part, and the broad part in the images that it gives."""

    local: Whitener
    broad: BroadNoise


class FullNoise(NamedTuple):
    """In the units of the residuals."""

    factors: Noise
    trends: np.ndarray  # (image, location): the constant map, and the broad images
    bumps: np.ndarray  # (image, location)
    variances: np.ndarray  # A: of the patterns, the trends and the bumps
    local: LocalNoise

    @property
    def directions(self) -> np.ndarray:
        """D."""
        return np.r_[self.factors.patterns, self.trends, self.bumps]

    def covariance(self, white: float = 0.0) -> Whitened:
        """Σ + white · I."""
        whitener = self.local.plus_white(white)
        return Whitened(whitener, on_basis(whiten_each(whitener, self.directions), self.variances))

    def white_excess(self, errors: np.ndarray) -> float:
        """The white variance that (image, location) errors have beyond this noise."""
        components, sd = self.factors.components, self.factors.sd
        return self.local.white_excess(errors - (errors / sd) @ components.T @ components * sd)


def fit_full_noise(
    residuals: np.ndarray,
    dof: int,
    domain: Domain,
    *,
    constant: np.ndarray,
    gain: np.ndarray,
    people: np.ndarray | None = None,
    uneven: bool = True,
) -> FullNoise:
    """From (subject, location) residuals of about unit variance.

    In their units, 1 in the images reads as `constant`, and 1 in a PING map as `gain`.
    """
    trends, smooth = np.r_[[constant], broad_images(domain)], gain * bumps(domain.coords)
    factors = fit_noise(residuals, dof, trends, people)
    freedom = len(factors.probes) * dof / len(residuals) if uneven else None
    local = fit_local_noise(factors, domain, freedom)
    variances = fit_broad_noise(partial(whiten_each, local.whitener), factors.folds, trends, smooth)
    return FullNoise(factors, trends, smooth, variances, local)
