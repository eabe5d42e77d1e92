"""Scalar-on-image data in standard form, and the way back to the user's units."""

from typing import Any, NamedTuple

import numpy as np

from imagereg.components.least_squares import least_squares, residual_images
from imagereg.data.formula.regression import Regression
from imagereg.runtime.messages import InputError


class Units(NamedTuple):
    """Takes standardised coefficients to the user's units, in NumPy or in JAX."""

    outcome: Any  # the outcome's scale
    coef: Any  # (channel, 1): the user's coefficient for a standardised one of 1
    offset: Any  # (scalar,): least squares of the outcome on the scalar terms alone
    rotation: Any  # (scalar, scalar): from the orthogonal scalar terms to the user's
    overlap: Any  # (scalar, channel · location): least squares of the images on the scalar terms

    def scalar_coef(self, orthogonal: Any, coef: Any) -> Any:
        """The user's scalar coefficients, from the orthogonal ones and the user's flat maps."""
        return self.offset + self.outcome * orthogonal @ self.rotation.T - coef @ self.overlap.T


class Standardised(NamedTuple):
    """y = Xγ + Mβ + ε, with XᵀX = nI, XᵀM = 0, and a mean square of 1 in y and in each image."""

    outcome: np.ndarray  # (subject,)
    scalars: np.ndarray  # (subject, scalar)
    images: np.ndarray  # (subject, channel · location)
    units: Units


def standardise(
    regression: Regression, dtype: type = np.float32, *, binary: bool = False
) -> Standardised:
    """Take the scalar terms out of the images, and scale each image by one number.

    A scale for each location would make a smooth map rough. A binary outcome stays 0 or 1.
    """
    subjects, channels, _ = regression.predictors.shape
    design, flat = regression.design.values, regression.predictors.reshape(subjects, -1)
    basis, triangle = np.linalg.qr(design / np.sqrt(subjects))
    fit = least_squares(design, flat)
    image_scale = np.sqrt(fit.variance.reshape(channels, -1).mean(axis=1, keepdims=True))
    for name, scale, images in zip(
        regression.predictor_names, image_scale, regression.predictors[0], strict=True
    ):
        if scale <= 1e-7 * np.abs(images).mean():
            raise InputError(f"The image {name!r} does not vary, given the scalar terms.")
    images = residual_images(
        design, flat, fit.coef, dtype, np.repeat(image_scale, regression.domain.size)
    )

    outcome, offset, scale = regression.outcome, np.zeros(design.shape[1]), 1.0
    if not binary:
        alone = least_squares(design, outcome[:, None])
        offset, scale = alone.coef[:, 0], float(np.sqrt(alone.variance[0]))
        if scale <= 1e-9 * outcome.std():
            raise InputError(
                f"The scalar terms determine {regression.outcome_name!r} exactly, which leaves "
                "nothing for the images to explain."
            )
        outcome = (outcome - design @ offset) / scale
    units = Units(scale, scale / image_scale, offset, np.linalg.inv(triangle), fit.coef)
    return Standardised(outcome, basis * np.sqrt(subjects), images, units)
