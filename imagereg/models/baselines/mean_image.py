"""The prediction to beat: everyone gets the training mean."""

from dataclasses import dataclass, replace

import numpy as np

from imagereg.data.formula.design import Design
from imagereg.data.formula.regression import NewSubjects, Regression
from imagereg.inference.settings import Settings
from imagereg.models.baselines.mass_univariate import MassUnivariate
from imagereg.results.assemble import Estimate
from imagereg.results.container import Result
from imagereg.results.prediction import Prediction


@dataclass(frozen=True, eq=False, repr=False)
class MeanImage(MassUnivariate):
    """The mean outcome image, whatever the formula's right side holds.

    The right side only decides which subjects and locations are used, so that they are those
    of a model with the same formula. The one term is `Intercept`.

    Args:
        formula: An image on the left.
        controls: Terms that, like the right side, only decide who is used.
        errors: "robust" or "classical".

    Example:
        >>> import imagereg as ir
        >>> study, _ = ir.simulate.stcar_image_on_scalar(60, shape=(8, 8), noise_variance=0.2)
        >>> ir.maps(ir.MeanImage("image ~ exposure").fit(study))["mean"].shape
        (1, 64)
    """

    citation = ""

    def _fit(self, regression: Regression, method: str, settings: Settings) -> Estimate:
        return super()._fit(_reduced(regression), method, settings)

    def _test_whole_maps(self, regression: Regression, estimate: Estimate) -> None:
        super()._test_whole_maps(_reduced(regression), estimate)

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        return super()._predict(idata, new._replace(**_intercept_alone(new)), prob)

    def _describe(self, idata: Result) -> str:
        return "Every subject's image was predicted by the mean of the training images."


def _reduced(regression: Regression) -> Regression:
    return replace(regression, predictor_names=(), **_intercept_alone(regression))


def _intercept_alone(data: Regression | NewSubjects) -> dict:
    ones = np.ones((len(data.subjects), 1))
    return {
        "design": Design(ones, ("Intercept",)),
        "controls": Design(ones[:, :0], ()),
        "predictors": data.predictors[:, :0],
    }
