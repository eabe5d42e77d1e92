"""The PING model: its options, and what it does with them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
from jaxtyping import Array

from imagereg.data.formula.regression import Kind, Regression
from imagereg.inference.problem import Problem
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.summary import rows_held
from imagereg.models.base import Model
from imagereg.models.ping import iterated
from imagereg.models.ping.family import FamilyOutcome
from imagereg.models.ping.prior import Form, check_form, choose_path, is_scattered, sample_map
from imagereg.models.ping.problem import (
    LARGEST_SAMPLED,
    HeldNoise,
    SampledNoise,
    ScalarOutcome,
    Variant,
)
from imagereg.models.ping.reporting import describe, figures_and_tables
from imagereg.results.container import Result
from imagereg.runtime.messages import (
    InputError,
    count,
    require_between,
    require_choice,
    require_integer,
)
from imagereg.spatial import matern_builders
from imagereg.spatial.domain import Domain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CANDIDATES = (1, 3, 5)


@dataclass(frozen=True, eq=False, repr=False)
class PING(Model):
    """Sparse, smooth maps under the product of independent Gaussian processes.

        β(v) = σ · β₁(v) ⋯ β_q(v),   each β_k a Matérn process of unit variance

        image outcome:   Y_i(v) = α(v) + Σ_j X_ij(v) β_j(v) + ε_i(v)
        scalar outcome:  y_i = x_iᵀa + Σ_j Σ_v X_ij(v) β_j(v) + e_i

    Each map's σ, range and smoothness are learnt with it. One component is the Gaussian process,
    and more are sparser. `fit` uses "vi" above 2,000 locations or for an image from an image,
    unless it is given the chains' number or lengths, and otherwise "gibbs".

    Args:
        formula: `score ~ image + age`, `image ~ bs(time, df=4)` or `image ~ other + another`.
        controls: Terms that are only adjusted for.
        family: "gaussian" or "bernoulli". A scalar outcome may also be "ordinal", "poisson",
            "negative-binomial", or a `Family` that you have registered. Unless it is normal, it
            is fitted by "vi".
        components: q. Or a list to choose from by cross-validation, or "cv" for 1, 3 and 5.
        path: "spectral", "mesh", "dense" or "low-rank". By default the domain decides.
        knots: The rank of the low-rank path, 200 by default. Giving it chooses that path.
            With path="mesh" it is the number of the surface's harmonics, 1,000 by default.
        padding: Voxels added to each axis on the spectral path, to part its opposite edges.
        large_scale: B-splines along each axis for the random effects of sampled noise.
        uneven_noise: Give an image outcome's noise a scale at each location, if the residuals
            call for one.
        folds: For the choice of `components`.
        tolerance: A bound on the root-mean-square error of a conjugate-gradient draw, in
            conditional sds.
        max_iterations: The cap for each conjugate-gradient solve, and for the variational steps.
        errors: With an image outcome, "robust" widens the posterior where people differ in
            variance, and "classical" leaves it as sampled.
        sigma: Terms in which the log of an image outcome's noise sd is linear, such as "site".
        variances: The study's image of the outcome's known variances.
        noise: An image outcome's noise is "held" as the residuals show it, or "sampled" from the
            paper's Matérn model. "auto" holds it, unless `large_scale` is given.
        dense: With held noise, add a dense Gaussian part to each map. With predictor images, the
            maps are then those of least squares at each location, pooled by the prior.

    Returns:
        From `fit`, a result whose `posterior` has, after (chain, draw): `coef` (term, location),
        `sigma`, and `scale`, `range` and `smoothness` (ping_term). A scalar outcome adds
        `scalar_coef` (scalar_term), and an image outcome `control_coef` (control, location) and
        the `noise_*` parameters. With "vi", `sample_stats` has the `elbo` (iteration).

    Example:
        >>> import imagereg as ir
        >>> study, truth = ir.simulate.ping_scalar_on_image(60, side=10)
        >>> idata = ir.PING("outcome ~ image").fit(study, method="vi", progress=False)
        >>> ir.maps(idata)["mean"].sizes
        Frozen({'term': 1, 'location': 100})

    References:
        Roy, Reich, Guinness, Shinohara and Staicu (2020). Spatial shrinkage via the product
        independent Gaussian process prior.
    """

    _: KW_ONLY
    controls: str | None = None
    family: str = "gaussian"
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
    sigma: str | None = None
    variances: str | None = None
    noise: str = "auto"
    dense: bool = True

    methods = ("gibbs", "vi")
    citation = (
        "Roy, A., Reich, B. J., Guinness, J., Shinohara, R. T. and Staicu, A.-M. (2020). Spatial "
        "shrinkage via the product independent Gaussian process prior."
    )
    _gradient_methods = ("vi",)
    takes_summary = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._candidates()
        check_form(self.path, self.knots, self.padding)
        if self.large_scale is not None:
            require_integer("large_scale", self.large_scale)
        require_choice("value for uneven_noise,", self.uneven_noise, (True, False))
        require_choice("value for dense,", self.dense, (True, False))
        require_choice("value for noise,", self.noise, ("auto", "held", "sampled"))
        if not self._family().is_normal and (
            self.noise == "sampled" or self.large_scale or len(self._candidates()) > 1
        ):
            raise InputError(
                'noise="sampled", large_scale and a choice of components need normal noise. Leave '
                f'them out with family="{self.family}".'
            )
        if self.noise == "held" and self.large_scale is not None:
            raise InputError('large_scale is part of noise="sampled", not "held". Leave one out.')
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
        form = Form(choose_path(domain, path, knots), knots, padding)
        return sample_map(name, domain, form, components, given)

    def _default_method(self, regression: Regression, options: Mapping[str, Any]) -> str:
        if options.get("optimizer") is not None or self._variant(regression) is FamilyOutcome:
            return "vi"
        sampling = any(options.get(name) for name in ("num_chains", "num_samples"))
        sampling |= (
            options.get("num_warmup") is not None or self._variant(regression) is SampledNoise
        )
        is_small = regression.domain.size <= LARGEST_SAMPLED and regression.kind != "image-on-image"
        return "gibbs" if sampling or is_small else "vi"

    def bind(self, regression: Regression, progress: bool) -> Problem:
        variant = self._variant(regression)
        return variant(self, regression, self._form(regression), self._candidates())

    def _describe(self, idata: Result) -> str:
        return describe(idata)

    def _revision(self, kind: Kind) -> int:
        chooses = len(self._candidates()) > 1
        own = {"scalar-on-image": 1, "image-on-image": 2, "image-on-scalar": 4}
        return super()._revision(kind) + own[kind] + chooses

    def _figures_and_tables(self, idata: Result) -> "dict[str, Figure | pd.DataFrame]":
        return figures_and_tables(idata)

    def _memory(self, regression: Regression, method: str) -> float:
        variant, sites = self._variant(regression), regression.domain.size
        if self._form(regression).path == "spectral":
            grid = matern_builders.torus if variant is SampledNoise else matern_builders.box
            sites = grid(regression.domain, self.padding).size
        subjects, channels = len(regression.subjects), len(regression.predictor_names)
        terms = channels + len(regression.design.names)
        maps = 20.0 * sites * terms * max(self._candidates())
        if variant is HeldNoise:
            subjects = rows_held(Sample.of(regression))
            return 8.0 * (
                regression.domain.size * ((8 + 6 * channels) * subjects + 1200) + 2 * maps
            )
        if variant is ScalarOutcome and method == "vi":
            # The compiler, the draws with their copies, and the images' transforms and Gram matrix.
            entries = channels * regression.domain.size
            draws = 20.0 * entries * (1000 if entries <= 40_000 else 400)
            gram = min(subjects, entries, iterated.MANY)
            return 4e8 + draws + 8.0 * subjects * (8 * channels * sites + 4 * gram)
        # Doubles at each site for the default four chains, with the copies that a sweep makes.
        rows = 8 * channels + 12 if issubclass(variant, ScalarOutcome) else 24
        rows += (4 * terms + 50) * (regression.kind == "image-on-image")
        return 8.0 * (sites * (8 * channels if method == "vi" else rows) * subjects + maps)

    def _candidates(self) -> tuple[int, ...]:
        given: Any = self.components
        if isinstance(given, str):
            require_choice("word for components,", given, ("cv",))
            return _CANDIDATES
        numbers = tuple(given) if isinstance(given, list | tuple) and given else (given,)
        for number in numbers:
            require_integer("components", number)
        return tuple(dict.fromkeys(int(number) for number in numbers))

    def _variant(self, regression: Regression) -> type[Variant]:
        if regression.kind == "scalar-on-image":
            if self.large_scale is not None:
                raise InputError("large_scale describes an image outcome's errors. Leave it out.")
            return ScalarOutcome if self._family().is_normal else FamilyOutcome
        sample = Sample.of(regression)
        if not regression.variation.is_plain and not sample.is_separable:
            raise InputError(
                f"{count(len(regression.subjects), 'row')} are too few for random terms, "
                "sigma or variances beside "
                f"{count(len(regression.predictor_names), 'predictor image')}. "
                "Use fewer predictors, or leave those out."
            )
        # Without least squares nothing can fill the gaps, and the sampler has to impute them.
        imputes = not (sample.is_separable or sample.is_plain)
        if self.noise == "held" and imputes:
            raise InputError(
                'With gaps, noise="held" needs more subjects than terms and predictor images. '
                'Use noise="sampled".'
            )
        return SampledNoise if self.noise == "sampled" or self.large_scale or imputes else HeldNoise

    def _form(self, regression: Regression) -> Form:
        variant, domain = self._variant(regression), regression.domain
        path = choose_path(domain, self.path, self.knots, meshes=variant is not SampledNoise)
        free = (self.path, self.knots, self.padding) == ("auto", None, None)
        if free and variant is HeldNoise and is_scattered(domain):
            path = "dense"
        return Form(path, self.knots, self.padding)
