"""The PING model: its options, and what it does with them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from jaxtyping import Array

from imagereg.data.regression import NewSubjects, Regression
from imagereg.inference.chains import run_chains
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings, to_device
from imagereg.messages import InputError, require_between, require_choice, require_integer
from imagereg.models.base import Model, Program
from imagereg.models.ping import fitting, gibbs_image, gibbs_scalar, prediction, problem, program
from imagereg.models.ping.exhibits import exhibits
from imagereg.models.ping.prior import build_space, check_form, choose_path, sample_map
from imagereg.models.ping.tuning import held_out_errors
from imagereg.models.ping.widening import rows_to_fit, widen
from imagereg.results.assemble import Estimate
from imagereg.results.container import Result, group, json_attr
from imagereg.results.prediction import Prediction
from imagereg.spatial.domain import Domain
from imagereg.spatial.matern import torus_layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CANDIDATES = (1, 3, 5)
_FORMS = {
    "spectral": "quasi-Matérn spectra on a padded grid",
    "dense": "Matérn covariances",
    "low-rank": "a low-rank kernel-convolution form",
}


@dataclass(frozen=True, eq=False, repr=False)
class PING(Model):
    """Sparse, smooth maps under the product of independent Gaussian processes.

        β(v) = σ · β₁(v) ⋯ β_q(v),   each β_k a Matérn process of unit variance

    It fits scalar-on-image, image-on-scalar and image-on-image regression, and samples σ and
    every Matérn parameter. One component is the Gaussian process, and more are sparser.

    >>> import imagereg as ir
    >>> study, truth = ir.simulate.ping_scalar_on_image(60, side=10)
    >>> idata = ir.PING("outcome ~ image").fit(study, progress=False)
    >>> ir.maps(idata)["mean"].shape
    (1, 100)

    Args:
        formula: `score ~ image + age`, `image ~ bs(time, df=4)` or `image ~ other + another`.
        controls: Terms that are only adjusted for.
        components: q. Or a list to choose from by cross-validation, or "cv" for 1, 3 and 5.
        path: "spectral", "dense" or "low-rank". By default the domain and its size decide.
        knots: The rank of the low-rank path, 200 by default. Giving it chooses that path.
        padding: Voxels added to each axis on the spectral path, to part its opposite edges.
        large_scale: B-splines along each axis for an image outcome's random effects.
        uneven_noise: Give an image outcome's noise a scale at each location, if the residuals
            call for one.
        folds: For the choice of `components`.
        tolerance: A bound on the root-mean-square error of a conjugate-gradient draw, in
            conditional sds.
        max_iterations: The cap for each conjugate-gradient solve.
        errors: With an image outcome, "robust" widens the posterior where people differ in
            variance, and "classical" leaves it as sampled.
    """

    _: KW_ONLY
    controls: str | None = None
    components: int | str | Sequence[int] = 3
    path: str = "auto"
    knots: int | None = None
    padding: int | None = None
    large_scale: int | None = None
    uneven_noise: bool = True
    folds: int = 5
    tolerance: float = 0.03
    max_iterations: int = 2000
    errors: str = "robust"

    methods = ("gibbs",)
    citation = (
        "Roy, A., Reich, B. J., Guinness, J., Shinohara, R. T. and Staicu, A.-M. (2020). Spatial "
        "shrinkage via the product independent Gaussian process prior."
    )
    _keeps_missing = True
    _gates_intercept = True
    _repeated_measures = True
    _locates_effects = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._candidates()
        check_form(self.path, self.knots, self.padding)
        if self.large_scale is not None:
            require_integer("large_scale", self.large_scale)
        require_choice("value for uneven_noise,", self.uneven_noise, (True, False))
        require_integer("folds", self.folds, 2)
        require_between("tolerance", self.tolerance, 0, 1)
        require_integer("max_iterations", self.max_iterations)

    @staticmethod
    def prior(
        name: str,
        domain: Domain,
        *,
        components: int = 3,
        scale: Any = 1.0,
        range: Any = None,
        smoothness: Any = None,
        path: str = "auto",
        knots: int | None = None,
        padding: int | None = None,
    ) -> Array:
        """Draw a (location,) map inside your own NumPyro model, as the site `name`.

        `scale` (σ), `range` (in the domain's units) and `smoothness` are each a number, a JAX
        scalar, a NumPyro distribution, or None for the model's own hyperprior. The latent sites
        are standard normal, which suits NUTS, and their names begin with `name`.
        """
        if not isinstance(domain, Domain):
            raise InputError(
                f"Expected a Domain, such as study.domain, not {type(domain).__name__}."
            )
        require_integer("components", components)
        check_form(path, knots, padding)
        given = {"scale": scale, "range": range, "smoothness": smoothness}
        return sample_map(
            name, domain, build_space(domain, path, knots, padding), components, given
        )

    def _fit(self, regression: Regression, method: str, settings: Settings) -> Estimate:
        path = choose_path(regression.domain, self.path, self.knots)
        if regression.kind == "scalar-on-image":
            settings = settings.with_defaults(num_warmup=500, num_samples=1500)
        elif regression.domain.size > 20_000:
            settings = settings.with_defaults(num_warmup=30, num_samples=50)
        elif regression.domain.size > 2000:
            settings = settings.with_defaults(num_warmup=100, num_samples=150)
        else:
            settings = settings.with_defaults(num_warmup=500, num_samples=500)
        candidates, details = self._candidates(), {}
        components = candidates[0]
        if len(candidates) > 1:
            errors = held_out_errors(self._run, regression, candidates, self.folds, settings)
            components, details = min(errors, key=errors.__getitem__), {"held_out_error": errors}
        result = self._run(regression, components, settings, self.errors)
        result.details |= {"path": path, "components": components, **details}
        return result

    def _run(
        self, regression: Regression, components: int, settings: Settings, errors: str | None = None
    ) -> Estimate:
        """Without `errors` the posterior is left as sampled, which is enough for its mean."""
        rows = rows_to_fit(regression)
        sampler, data = self._bound(rows.regression, components)
        chains = run_chains(sampler, to_device(data), settings, f"PING, q = {components}")
        if regression.kind == "scalar-on-image":
            result = fitting.scalar_estimate(regression, data, chains)
        else:
            result = fitting.image_estimate(regression, data, chains)
            if errors is not None:
                widen(result, rows, errors)
        result.details["thinning"] = chains.thinning
        return result

    def _program(self, regression: Regression) -> Program:
        return self._sampler(regression)[2]

    def _sampler(self, regression: Regression) -> tuple[Sampler, Any, Program]:
        if len(candidates := self._candidates()) > 1:
            raise InputError("A program or a kernel needs one number of components. Give it.")
        sampler, data = self._bound(rows_to_fit(regression).regression, candidates[0])
        return sampler, data, partial(program.run, data)

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        scalar = idata.attrs["kind"] == "scalar-on-image"
        return (prediction.predict_scalar if scalar else prediction.predict_image)(idata, new, prob)

    def _describe(self, idata: Result) -> str:
        details, image = json_attr(idata, "details"), idata.attrs["kind"] != "scalar-on-image"
        chosen = ", a number chosen by cross-validation" if "held_out_error" in details else ""
        effects = " and subject effects on B-splines" if self.large_scale else ""
        widened = ""
        if "person" in group(idata, "constant_data"):
            widened = "Each person had a random map, and errors clustered by person widened it. "
        elif image and self.errors == "robust":
            widened = "It was widened by a moderated sandwich estimate. "
        return (
            f"Coefficient maps had the PING prior, a product of {details['components']} "
            f"independent Gaussian processes{chosen}, with {_FORMS[details['path']]}. "
            + (f"Errors had a spatially correlated part, a nugget{effects}. " if image else "")
            + "The posterior, hyperparameters included, was sampled by Metropolis-within-Gibbs. "
            f"{widened}Discoveries came from the Benjamini-Hochberg procedure on each posterior "
            "mean over its sd" + (", after a permutation test of the whole map." if image else ".")
        )

    def _gated(self) -> bool:
        return True

    def _exhibits(self, idata: Result) -> "dict[str, Figure | pd.DataFrame]":
        return exhibits(idata)

    def _memory(self, regression: Regression, method: str) -> float:
        sites = regression.domain.size
        if choose_path(regression.domain, self.path, self.knots) == "spectral":
            sites = int(torus_layout(regression.domain, self.padding)[2].prod())
        subjects, channels = len(regression.subjects), len(regression.predictor_names)
        terms = channels + len(regression.design.names)
        # Doubles at each site for the default four chains, with the copies that a sweep makes.
        rows = 8 * channels + 12 if regression.kind == "scalar-on-image" else 24
        rows += (4 * terms + 50) * (regression.kind == "image-on-image")
        return 8.0 * sites * (rows * subjects + 20 * terms * max(self._candidates()))

    def _candidates(self) -> tuple[int, ...]:
        given: Any = self.components
        if isinstance(given, str):
            require_choice("word for components,", given, ("cv",))
            return _CANDIDATES
        numbers = tuple(given) if isinstance(given, list | tuple) and given else (given,)
        for number in numbers:
            require_integer("components", number)
        return tuple(dict.fromkeys(int(number) for number in numbers))

    def _bound(self, regression: Regression, components: int) -> tuple[Sampler, Any]:
        space = build_space(regression.domain, self.path, self.knots, self.padding)
        if regression.kind != "scalar-on-image":
            options = problem.ImageOptions(
                self.large_scale, self.uneven_noise, self.tolerance, self.max_iterations
            )
            return gibbs_image.SAMPLER, problem.image_data(regression, space, components, options)
        if self.large_scale is not None:
            raise InputError("large_scale describes an image outcome's errors. Leave it out.")
        return gibbs_scalar.SAMPLER, problem.scalar_data(regression, space, components)
