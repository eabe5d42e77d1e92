"""An image outcome's summary as ST-CAR takes it: the maps that have the prior, standardised."""

from typing import Any, NamedTuple

import numpy as np

from imagereg.components.noise.patterns import Noise
from imagereg.locationwise.summary import Given
from imagereg.models.stcar.image_on_scalar.likelihood import ImageOutcome


class Maps(NamedTuple):
    """The algorithms' data, with what takes it back to the user's units."""

    likelihood: ImageOutcome
    unit: np.ndarray  # (term, 1 or location): the user's coefficient for a standardised one of 1
    noise: Noise  # with its sd in the images' units
    probes: np.ndarray  # (probe, location): images of the noise, over that sd

    @staticmethod
    def of(
        given: Given, noise: Noise, probes: np.ndarray, unit: Any, error: Any, variances: Any
    ) -> "Maps":
        """`error` is the sd of each map's white noise, and `variances` are each term's Λ."""
        estimate: Any = given.estimate / unit
        arrays: Any = (given.correlation, error / unit, noise.components, variances, 1.0, estimate)
        return Maps(ImageOutcome(estimate, *arrays), unit, noise, probes)

    def off_patterns(self, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Maps less their parts along V, and what scales their squares to the variance off V."""
        components = self.noise.components
        single = components.astype(probes.dtype)
        probes = probes - probes @ single.T @ single
        outside = (1 - np.square(components).sum(axis=0)).clip(0)
        return probes, outside / np.square(probes).sum(axis=0).clip(1e-30)

    def copula(self) -> np.ndarray:
        """Rows R with columns of length 1, where RᵀR is the correlation that V leaves in the noise.

        It is white along V, whose own variance the model has.
        """
        probes = self.probes
        # Scaling the locations brings a little of V back, and the second round takes that out.
        for _ in range(2):
            probes, outside = self.off_patterns(probes)
            probes *= np.sqrt(outside)
        return np.concatenate([probes, self.noise.components], dtype=np.float32)
