"""The STCAR model: its options, and what it does with them."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpyro
import pandas as pd
from jaxtyping import Array

from imagereg.data.formula.new_subjects import NewSubjects
from imagereg.data.formula.regression import Kind, Regression
from imagereg.inference.problem import Problem
from imagereg.locationwise.summary import summary_bytes
from imagereg.models.base import Model
from imagereg.models.stcar.image_on_scalar.problem import ImageProblem
from imagereg.models.stcar.prediction import predict_image, predict_scalar
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.program import sample_prior
from imagereg.models.stcar.reporting import describe, figures_and_tables
from imagereg.models.stcar.scalar_on_image.problem import ScalarProblem, fit_bytes
from imagereg.results.container import Result
from imagereg.results.prediction import Prediction
from imagereg.runtime.arrays import to_device
from imagereg.runtime.messages import require_between, require_choice, require_integer
from imagereg.spatial.domain import Domain
from imagereg.spatial.graph import neighbour_weights
from imagereg.spatial.neighbours import build_graph

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class STCAR(Model):
    """Sparse, piecewise smooth maps under the soft-thresholded conditional autoregressive prior.

        β_j ~ N(T_ν(μ_j), σ_β²),   μ_j | neighbours ~ N(ρ · their weighted mean, σ_μ² / w_j+)

    It fits scalar-on-image and image-on-scalar regression. The four hyperparameters tune
    themselves unless they are given, in the units of the coefficients. Real effects are not all
    sparse. So an image outcome's map also has a dense part, and its posterior is mixed with that
    of a prior for plateaus. A scalar outcome's is mixed with a focal and a dense one. The data
    decides how much of each there is. A result's `coef` is over (chain, draw, term, location).

    >>> import imagereg as ir
    >>> study, truth = ir.simulate.stcar_scalar_on_image(200, shape=(12, 12))
    >>> idata = ir.STCAR("outcome ~ image").fit(study, progress=False)
    >>> ir.discoveries(idata).shape
    (1, 144)

    Args:
        formula: `score ~ image + age`, or `image ~ exposure`.
        controls: Terms that are only adjusted for.
        family: "gaussian" or "bernoulli". A scalar outcome may also be "ordinal", "poisson",
            "negative-binomial", or a `Family` that you have registered.
        threshold: ν.
        scale: σ_μ, for a location whose weights sum to the typical total.
        correlation: ρ, from 0 up to 1.
        nugget: σ_β.
        adaptive: Let each location choose between ρ and 0. Not for Gibbs sampling.
        calibrate: Pass a scalar outcome's predictions through a monotone curve, and average
            them with ridge regression on volume-scaled images, if held-out subjects call for it.
        max_iterations: The cap for the variational methods.
        dense: False gives the paper's prior, which is sparse alone.
        errors: For an image outcome: "robust" to unequal variances, or "classical".
        sigma: Terms in which the log of an image outcome's noise sd is linear, such as "site".
        variances: The study's image of the outcome's known variances.

    Reference:
        Xu, Y. and Kang, J. Bayesian image regression with soft-thresholded conditional
        autoregressive prior.
    """

    _: KW_ONLY
    controls: str | None = None
    family: str = "gaussian"
    threshold: float | None = None
    scale: float | None = None
    correlation: float | None = None
    nugget: float | None = None
    adaptive: bool = False
    calibrate: bool = True
    max_iterations: int = 3000
    dense: bool = True
    errors: str = "robust"
    sigma: str | None = None
    variances: str | None = None

    methods = ("ep", "cavi", "ssvi", "gibbs")
    kinds = ("scalar-on-image", "image-on-scalar")
    citation = (
        "Xu, Y. and Kang, J. Bayesian image regression with soft-thresholded conditional "
        "autoregressive prior."
    )
    _gradient_methods = ("ssvi",)
    takes_summary = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("max_iterations", self.max_iterations)
        for name in ("adaptive", "calibrate", "dense"):
            require_choice(f"value for {name},", getattr(self, name), (True, False))
        for name in ("threshold", "scale", "nugget"):
            if getattr(self, name) is not None:
                require_between(name, getattr(self, name), 0, closed=name == "nugget")
        if self.correlation is not None:
            require_between("correlation", self.correlation, 0, 0.9999, closed=True)

    @staticmethod
    def prior(
        name: str,
        domain: Domain,
        *,
        threshold: Any = 1.0,
        scale: Any = 1.0,
        correlation: float = 0.9,
        nugget: Any = 0.0,
    ) -> Array:
        """Sample a (location,) map from the prior, inside a NumPyro model of your own.

        It adds the sites `{name}_field` and `{name}_jitter`, and the map as `name`. `correlation`
        must be a fixed number, since the density omits its determinant. The rest may be sampled.
        """
        require_between("correlation", correlation, 0, 0.9999, closed=True)
        graph = to_device(build_graph(neighbour_weights(domain)))
        values = (threshold, scale, correlation, nugget)
        hyper = Hyper(*(jnp.full((1, 1), value, float) for value in values))
        return jnp.asarray(numpyro.deterministic(name, sample_prior(graph, hyper, f"{name}_")[0]))

    def bind(self, regression: Regression, progress: bool) -> Problem:
        scalar = regression.kind == "scalar-on-image"
        return (ScalarProblem if scalar else ImageProblem)(self, regression, progress)

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        if idata.attrs["kind"] == "image-on-scalar":
            return predict_image(idata, new, prob)
        if self._family().is_normal:
            return predict_scalar(idata, new, prob)
        return super()._predict(idata, new, prob)

    def _describe(self, idata: Result) -> str:
        return describe(idata, self.family)

    def _figures_and_tables(self, idata: Result) -> "dict[str, Figure | pd.DataFrame]":
        return figures_and_tables(idata)

    def _memory(self, regression: Regression, method: str) -> float:
        if method == "ep" and regression.predictor_names:
            return fit_bytes(regression)
        subjects, entries = (
            len(regression.subjects),
            regression.outcome.size + regression.predictors.size,
        )
        maps = len(regression.predictor_names or regression.design.names) * regression.domain.size
        if method in ("ep", "cavi") and not regression.predictor_names:
            return summary_bytes(regression, examples=True) + 1500.0 * maps
        eigenvectors = subjects * min(subjects, maps) * bool(regression.predictor_names)
        return 20.0 * entries + 100.0 * eigenvectors + 10_000.0 * maps

    def _fixed(self) -> int:
        """How many of the four hyperparameters are given."""
        return sum(getattr(self, name) is not None for name in Hyper._fields)

    def _is_stacked(self, method: str = "ep") -> bool:
        """Whether other priors join in. The paper's algorithms and a user's prior stand alone."""
        return method == "ep" and self.dense and not self.adaptive and not self._fixed()

    def _revision(self, kind: Kind) -> int:
        if kind == "image-on-scalar":
            return 5 if self._is_stacked() else 4 if self.dense else 3
        # With nothing to tune, a scalar outcome has the posterior that it had in imagereg 0.1.0.
        return 1 if self._fixed() == len(Hyper._fields) else 3
