"""One parcel's images reduced to what the sampler needs, and its draws taken back."""

from typing import NamedTuple

import numpy as np

from imagereg.inference.trace import Arrays
from imagereg.models.sblf.program import Data, Moves
from imagereg.spatial.domain import Domain

_WEAK_RATE = 0.01


class Parcel(NamedTuple):
    """The data at some locations, in the user's units."""

    outcome: np.ndarray  # (subject, location)
    predictors: np.ndarray  # (subject, predictor, location)
    scalars: np.ndarray  # (subject, scalar), without the intercept
    domain: Domain


class Reduction:
    """Centred projections on one basis. The paper's priors apply to unscaled data."""

    def __init__(self, parcel: Parcel, basis: np.ndarray, learned: bool) -> None:
        self.basis, self.learned = basis, learned
        self.directions, singular, self._rotation = np.linalg.svd(basis, full_matrices=False)
        self.mean = parcel.outcome.mean(axis=0, dtype=float)
        self.centred = parcel.outcome - self.mean
        images = np.stack([subject @ basis for subject in parcel.predictors], axis=1)
        self.image_centre = images.mean(axis=1)
        self.images = images - self.image_centre[:, None]  # (predictor, subject, knot)
        self.scalars = parcel.scalars - parcel.scalars.mean(axis=0)

        self.unit, self._basis_unit = 1.0, 1.0
        self.image_unit, self.scalar_unit = np.ones(len(images)), np.ones(self.scalars.shape[1])
        if learned:
            self.unit = float(np.sqrt(np.square(self.centred).mean()))
            self._basis_unit = float(np.sqrt(np.square(basis).sum(axis=1).mean()))
            # Each image is scaled over all locations, which is steadier than its few projections.
            spread = np.sqrt(
                [x.var(axis=0, dtype=float).mean() for x in parcel.predictors.swapaxes(0, 1)]
            )
            spread[spread == 0] = 1
            size = np.sqrt(np.square(self.images / spread[:, None, None]).sum(axis=2).mean())
            self.image_unit = spread * (size or 1)
            self.scalar_unit = self.scalars.std(axis=0) * np.sqrt(self.scalars.shape[1])
        self.singular = singular / self._basis_unit
        self.inside = self.centred @ self.directions
        self.outside = self.centred - self.inside @ self.directions.T

    def data(self, factors: int, padded: int) -> Data:
        """The sampler's data, on the host."""
        outcome = _contrasts(self.inside) / self.unit
        images = self.images @ self._rotation.T / self.image_unit[:, None, None]
        components = np.linalg.svd(outcome, full_matrices=False)[0][:, :padded]
        components = components * np.sign(components[0]) * np.sqrt(len(outcome))
        # A move factorises a matrix of this size, so large problems afford fewer in a sweep.
        flips = int(np.clip(25_000 // min(outcome.shape) ** 2, 3, 10))
        return Data(
            outcome=outcome,
            outside_squares=np.square(self.outside).sum() / self.unit**2,
            outside_count=float(len(outcome) * (len(self.basis) - len(self.singular))),
            singular=self.singular,
            images=_contrasts(images.swapaxes(0, 1)).swapaxes(0, 1),
            scalars=_contrasts(self.scalars / self.scalar_unit),
            active=1.0 * (np.arange(padded) < factors),
            start=np.pad(components, ((0, 0), (0, padded - components.shape[1]))),
            rate=_WEAK_RATE if self.learned else 1.0,
            learned=self.learned,
            moves=Moves(flips, 1 + flips // 8) if self.learned else Moves(3, 0),
        )

    def restore(self, draws: Arrays, factors: int) -> Arrays:
        """(draw, ...) values at the knots and in the user's units, with the factors aligned."""
        loadings = draws["loadings"][..., :factors]
        turn = self._alignment(loadings)
        back, unit = self._rotation.T.astype(np.float32), self.unit / self._basis_unit
        scalar_coef = draws["factor_scalar_coef"][..., :factors] @ turn
        restored = {
            "loadings": back @ loadings @ turn * unit,
            "factor_coef": back @ draws["factor_coef"][..., :factors] @ turn,
            "factor_scalar_coef": scalar_coef / self.scalar_unit[:, None],
            "predictor_weight": draws["predictor_weight"] / self.image_unit,
            "sigma": draws["sigma"] * self.unit,
            "sigma_basis": draws["sigma_basis"] * unit,
        }
        return {name: values.astype(np.float32, copy=False) for name, values in restored.items()}

    def _alignment(self, loadings: np.ndarray) -> np.ndarray:
        """Each draw's rotation that brings its loading maps nearest to the principal axes."""
        maps = self.singular[:, None] * loadings
        axes = np.linalg.eigh(np.tensordot(maps, maps, ((0, 2), (0, 2))) / len(maps))
        top = slice(None, -loadings.shape[-1] - 1, -1)
        target = axes.eigenvectors[:, top] * np.sqrt(axes.eigenvalues[top].clip(0))
        shown = self.directions @ target
        target = target * np.sign(shown.max(axis=0) + shown.min(axis=0))
        left, _, right = np.linalg.svd(maps.swapaxes(1, 2) @ target)
        return (left @ right).astype(np.float32)


def _contrasts(centred: np.ndarray) -> np.ndarray:
    """n − 1 independent rows with the cross-products of n centred ones, by a reflection."""
    return centred[1:] + centred[0] / (np.sqrt(len(centred)) - 1)
