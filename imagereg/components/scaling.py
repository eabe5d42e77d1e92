"""Scalar-on-image data in standard form, and the way back to the user's units."""

from typing import Any, NamedTuple

import numpy as np

from imagereg.components.families import GAUSSIAN, Family
from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.regression import Regression
from imagereg.data.images.blocks import blocks
from imagereg.runtime.messages import InputError
from imagereg.runtime.scratch import is_mapped, working_array
from imagereg.runtime.stopping import check_stop

# The prior sd of a standardised scalar coefficient: nearly flat.
SCALAR_SD = 10.0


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

    def draw_scalar_coef(
        self,
        centre: np.ndarray,
        sd: np.ndarray,
        coef: np.ndarray,
        rng: np.random.Generator,
        family: Family = GAUSSIAN,
        offset: Any = 0.0,
    ) -> np.ndarray:
        """The user's scalar coefficients, given γ's mean and draws of σ and of the user's maps.

        γ is independent of the maps, as XᵀM = 0. The user's coefficients are not, and must move
        with each draw for its predictions to be those of the model. Another family weights the
        subjects by their information W, and then XᵀWM is not zero.
        """
        error = rng.normal(size=(len(sd), len(centre)))
        if family.is_normal:
            error *= sd[:, None] / np.sqrt(len(self.outcome))
        else:
            maps = (coef / self.units.coef.astype(coef.dtype)).reshape(len(sd), -1)
            maps -= (mean := maps.mean(axis=0))
            predictor = (
                offset + self.scalars @ centre + self.images @ mean.astype(self.images.dtype)
            )
            weighted = self.scalars.T * family.derivatives(self.outcome, predictor)[1]
            covariance = np.linalg.inv(weighted @ self.scalars + np.eye(len(centre)) / SCALAR_SD**2)
            coupling = (covariance @ weighted).astype(self.images.dtype) @ self.images
            error = error @ np.linalg.cholesky(covariance).T - maps @ coupling.T
        return np.array([*map(self.units.scalar_coef, centre + error, coef.reshape(len(sd), -1))])


def standardise(
    regression: Regression, dtype: type = np.float32, family: Family = GAUSSIAN
) -> Standardised:
    """Take the scalar terms out of the images, and scale each image by one number.

    A scale for each location would make a smooth map rough. Only a normal outcome is scaled.
    """
    design = regression.design.values
    scalars, root = whiten(design)
    images, image_scale, overlap = _residual_images(regression, dtype)

    outcome, offset, scale = regression.outcome, np.zeros(design.shape[1]), 1.0
    if family.is_normal:
        offset = factorise(design).coef(outcome)
        left = outcome - design @ offset
        scale = float(np.sqrt(left @ left / (len(design) - design.shape[1])))
        if scale <= 1e-9 * outcome.std():
            raise InputError(
                f"The scalar terms determine {regression.outcome_name!r} exactly, which leaves "
                "nothing for the images to explain."
            )
        outcome = left / scale
    units = Units(scale, scale / image_scale, offset, root, overlap)
    return Standardised(outcome, scalars, images, units)


def _residual_images(regression: Regression, dtype: type) -> tuple[np.ndarray, ...]:
    """The (subject, entry) images in standard form, their (channel, 1) scale, and their overlap.

    They are rounded to `dtype` last, so that units do not matter.
    """
    given, (basis, root) = regression.predictors, factorise(regression.design.values)
    (subjects, channels, size), columns = given.shape, basis.shape[1]
    bands = list(blocks(subjects, channels * size, fewest=columns))
    along, total, left = np.zeros((columns, channels, size)), *np.zeros((2, channels))
    for band in bands:
        check_stop()
        values = given[band].astype(float)
        along += np.tensordot(basis[band].T, values, 1)
        total += np.vecdot(values, values).sum(axis=0)
    squares, count = total - np.square(along).sum(axis=(0, 2)), size * (subjects - columns)
    scale = np.sqrt(np.where(squares > 0, squares, 1) / count)[:, None]
    images = working_array(given.shape, dtype, is_mapped(given))
    for band in bands:
        check_stop()
        values = given[band] - np.tensordot(basis[band], along, 1)
        left += np.vecdot(values, values).sum(axis=0)
        np.divide(values, scale, out=images[band])
    for name, own, whole in zip(regression.predictor_names, left, total, strict=True):
        if own <= 1e-14 * whole:
            raise InputError(f"The image {name!r} does not vary, given the scalar terms.")
    return images.reshape(subjects, -1), scale, root @ along.reshape(columns, channels * size)


def whiten(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal columns with a mean square of 1, and R such that they are design · R."""
    basis, root = factorise(design / np.sqrt(len(design)))
    return basis * np.sqrt(len(design)), root


def rounded(values: np.ndarray) -> np.ndarray:
    """Standardised values without their last bits, which units change and chains amplify."""
    return np.round(values * 2.0**22) / 2.0**22
