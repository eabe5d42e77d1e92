"""Noise whose scale differs between rows: log sd_ij = log σ_j + s_iᵀγ_j.

One location says little of a small site's noise, so the γ_j share a prior N(γ̄, τ²), with a τ for
each term, which is learnt from the map as ComBat learns its own (Johnson et al. 2007,
Biostatistics 8, 118). A row's squared residual, over what it would be at γ = 0, is the response of
a gamma regression, whose weight is the share of the row's noise that the residual keeps.
"""

from collections.abc import Sequence

import numpy as np

from imagereg.data.formula.design import Design
from imagereg.data.formula.variation import membership

# The precision of a vague prior on γ̄, which settles the levels that have no residual.
_VAGUE = 0.1
_STEPS, _LONGEST, _TOLERANCE = 100, 0.5, 1e-5
_ROUNDS = 3


class NoiseScale:
    """The prior, from (row, location) responses and weights at a sample of the locations.

    Attributes:
        design: S, as (row, column).
        pooled: γ̄, as (column, 1).
        information: What one location's rows say of its γ.
        covariance: That of γ_j, given its rows and the prior.
    """

    def __init__(self, terms: Sequence[Design], squares: np.ndarray, weights: np.ndarray) -> None:
        self.design = np.hstack([term.values for term in terms])
        self._distinct, kinds = np.unique(self.design, axis=0, return_inverse=True)
        self._alike = membership(kinds)
        typical, size = weights.mean(axis=1), self.design.shape[1]
        self._centred = self.design - typical @ self.design / typical.sum()
        self.information = information = 2 * (self._centred.T * typical) @ self._centred
        self._unpooled = np.linalg.pinv(information, 1e-10, hermitian=True)
        self.pooled = np.zeros((size, 1))
        self.pooled = coef = self._mode(squares, weights, np.full(size, _VAGUE), pool=True)
        term = np.repeat(np.arange(len(terms)), [len(own.names) for own in terms])
        reach = np.bincount(term, (information**2 * (term == term[:, None])).sum(axis=1))
        for _ in range(_ROUNDS):
            misfit = _misfit(squares, weights, self.design @ coef)
            # Heavy tails make a residual say less of its scale than a normal one does.
            dispersion = max(np.average(misfit**2, weights=weights) / 2, 1)
            # The score at γ̄, linearised about each γ_j, has the covariance dispersion · I + τ² I².
            score = self.design.T @ (weights * misfit) + information @ (coef - self.pooled)
            excess = score.var(axis=1) - dispersion * np.diag(information)
            variance = np.bincount(term, excess) / np.maximum(reach, 1e-12)
            self._precision = dispersion / np.maximum(variance, 1e-8)[term]
            coef = self.fit(squares, weights)
            self.pooled = coef.mean(axis=1, keepdims=True)
        self.covariance = dispersion * np.linalg.inv(information + np.diag(self._precision))

    def fit(self, squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The posterior modes of γ, as (column, location)."""
        return self._mode(squares, weights, self._precision, pool=False)

    def doubt(self, shares: np.ndarray) -> np.ndarray:
        """What γ's error adds to 1/dof, from the (row, location) shares in an estimate's variance.

        It takes no credit for pooling. For two groups, it gives Welch's degrees of freedom.
        """
        slopes = self._centred.T @ shares
        return 2 * np.sum(slopes * (self._unpooled @ slopes), axis=0)

    def _mode(
        self, squares: np.ndarray, weights: np.ndarray, precision: np.ndarray, *, pool: bool
    ) -> np.ndarray:
        """Fisher scoring, in steps short enough for a response far from its mean."""
        coef, gain = self.pooled, np.linalg.inv(self.information + np.diag(precision))
        # The score is linear in the responses, so rows of one design count through their mean.
        totals, weights = self._alike @ (weights * squares), self._alike @ weights
        squares = totals / np.maximum(weights, 1e-300)
        for _ in range(_STEPS):
            score = self._distinct.T @ (weights * _misfit(squares, weights, self._distinct @ coef))
            score = score.mean(axis=1, keepdims=True) if pool else score
            step = gain @ (score - precision[:, None] * (coef - self.pooled))
            longest = np.abs(step).max(axis=0)
            coef = coef + step / np.maximum(longest / _LONGEST, 1)
            if longest.max() < _TOLERANCE:
                break
        return coef


def _misfit(squares: np.ndarray, weights: np.ndarray, log_sd: np.ndarray) -> np.ndarray:
    """Each response over its expectation, less 1."""
    ratio = squares * np.exp(-2 * log_sd)
    level = np.einsum("ij,ij->j", ratio, weights) / np.maximum(weights.sum(axis=0), 1e-300)
    return np.divide(ratio, level, out=np.ones_like(ratio), where=level > 0) - 1
