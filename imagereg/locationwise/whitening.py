"""The matrix W with WᵀW = V⁻¹, which makes a mixed model's rows independent and of one variance.

After the rows' weights, each random effect z takes a share of its level's sum out of that level's
rows (Fuller and Battese 1973): (I + zzᵀ)^(−1/2) = I − zzᵀ / (r + r²), where r² = 1 + zᵀz.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from imagereg.data.formula.variation import membership
from imagereg.locationwise.reml import RandomEffects
from imagereg.runtime.compiling import jit


class _Step(NamedTuple):
    """z = effect · scale. Where the locations share the effect, it goes into the sparse matrix."""

    codes: np.ndarray  # (row,)
    members: sparse.csc_array
    effect: np.ndarray  # (row, 1, location or 1), whitened by the steps before
    scale: np.ndarray | float  # (location,)
    size: np.ndarray  # r, as (level, 1, location)

    def apply(self, values: np.ndarray) -> np.ndarray:
        share = self.scale**2 / (self.size + self.size**2)
        if self.effect.shape[2] == 1:
            return _less_shares(values, membership(self.codes, self.effect.ravel()), None, share)
        return _less_shares(values, self.members, self.effect, share)


@jit(numpy=True)
def _less_shares(values: Any, members: Any, effect: np.ndarray | None, share: np.ndarray) -> Any:
    """The values, less each level's share of their sum along the effect."""
    products = values if effect is None else effect * values
    sums = (members @ products.reshape(len(values), -1)).reshape(-1, *products.shape[1:]) * -share
    change = (members.T @ sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
    if effect is not None:
        change *= effect
    change += values
    return change


class Whitening:
    """W at some locations. It acts on (row, column, location or 1) values.

    Args:
        effects: The random terms.
        theta: (location, θ).
        weights: (row, location or 1), with 0 in the gaps.
    """

    def __init__(
        self, effects: RandomEffects, theta: np.ndarray, weights: np.ndarray | None
    ) -> None:
        self._roots = None if weights is None else np.sqrt(weights)[:, None]
        self._steps: list[_Step] = []
        factors = effects.factors(theta)
        for k in effects.nested:
            for number, column in enumerate(factors[k].T, 1):
                # Λ is triangular, so its last column only scales the last effect.
                if number == len(column):
                    effect, scale = effects.designs[k][:, -1:], column[-1]
                else:
                    effect, scale = effects.designs[k] @ column, 1.0
                self._add(effects.terms[k].codes, effects.members[k], self(effect[:, None]), scale)
        if effects.crossed:
            wide = np.ascontiguousarray(self(effects.wide[..., None]).transpose(2, 0, 1))
            wide = wide @ effects.wide_factor(theta)
            # Turned to be orthogonal, these columns need no whitening by each other.
            wide = wide @ np.linalg.eigh(wide.mT @ wide)[1]
            members = membership(codes := np.zeros(wide.shape[1], int))
            for column in np.ascontiguousarray(wide.T):
                self._add(codes, members, column[:, None], 1.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = values if self._roots is None else values * self._roots
        for step in self._steps:
            values = step.apply(values)
        return values

    def transposed(self, whitened: np.ndarray) -> np.ndarray:
        """Wᵀ."""
        return self.noise(whitened) * (1 if self._roots is None else self._roots)

    def noise(self, whitened: np.ndarray, steps: int | None = None) -> np.ndarray:
        """Wᵀ short of the weights. From whitened residuals, it gives the weighted estimate of ε."""
        for step in reversed(self._steps[:steps]):
            whitened = step.apply(whitened)
        return whitened

    def noise_share(self) -> np.ndarray:
        """(row, 1, location): the variance of `noise` of white values, which is diag(V⁻¹) / w."""
        share = np.ones((1, 1, 1))
        for k, step in enumerate(self._steps):
            share = share - (self.noise(step.effect, k) * (step.scale / step.size)[step.codes]) ** 2
        return share

    def _add(
        self, codes: np.ndarray, members: sparse.csc_array, effect: np.ndarray, scale: Any
    ) -> None:
        size = np.sqrt(1 + scale**2 * (members @ np.square(effect[:, 0])))[:, None]
        self._steps.append(_Step(codes, members, effect, scale, size))
