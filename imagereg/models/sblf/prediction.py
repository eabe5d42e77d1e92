"""From a result to predictions for new subjects."""

from collections.abc import Iterator

import numpy as np

from imagereg.data.regression import NewSubjects
from imagereg.models.sblf.completion import expected_factors
from imagereg.models.sblf.stitching import covariates
from imagereg.models.sblf.summaries import Part, parts
from imagereg.results.container import Result, group, group_names
from imagereg.results.prediction import Prediction, normal_prediction, training_design


def predicted_coefficients(idata: Result, part: Part, new: NewSubjects) -> Iterator[np.ndarray]:
    """For each new subject, (draw, knot) values of E θ."""
    columns = covariates(new.design.names)
    scalars = new.design.values[:, columns] - training_design(idata)[:, columns].mean(axis=0)
    for images, row in zip(new.predictors, scalars.astype(np.float32), strict=True):
        projected = (images[:, part.here] @ part.basis - part.centre).astype(np.float32)
        factors = expected_factors(part.draws, projected[:, None], row[None])
        yield (part.draws["loadings"] @ factors.swapaxes(1, 2))[..., 0].astype(float)


def predict(idata: Result, new: NewSubjects, prob: float) -> Prediction:
    """Student intervals about the posterior mean.

    Their noise is each location's own: the model's, which is even over space and has only K
    directions of its own, is too small for real images.
    """
    residual_sd = group(idata, "maps")["residual_sd"].values
    intercept = group(idata, "maps")["mean"].values[0]
    subjects = group(idata, "observed_data").sizes["subject"]
    mean, variance = np.empty((2, len(new.subjects), len(intercept)))
    for part in parts(idata):
        basis, noise = part.basis, (1 + 1 / subjects) * residual_sd[part.here] ** 2
        for row, coef in enumerate(predicted_coefficients(idata, part, new)):
            centre = coef.mean(axis=0)
            coef -= centre
            doubt = ((basis @ (coef.T @ coef / len(coef))) * basis).sum(axis=1)
            mean[row, part.here] = intercept[part.here] + basis @ centre
            variance[row, part.here] = noise + doubt
    if "local" in group_names(idata):
        local = group(idata, "local")
        for row, images in enumerate(new.predictors):
            centred = images - local["centre"].values
            mean[row] += (centred * local["mean"].values).sum(axis=0)
            variance[row] += np.square(centred * local["sd"].values).sum(axis=0)
    return normal_prediction(mean, variance, prob, subjects - 1)
