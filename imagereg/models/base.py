"""What every model shares: the steps of `fit`, around the model's own algorithm."""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar, get_args

import numpy as np
import pandas as pd
import xarray as xr

from imagereg.components.families import BERNOULLI, Family, family_named
from imagereg.data.formula.binary import check_binary
from imagereg.data.formula.new_subjects import NewSubjects
from imagereg.data.formula.parse import parse_formula, parse_terms, variables
from imagereg.data.formula.regression import Kind, Question, Regression, prepare
from imagereg.data.formula.subjects import check_question
from imagereg.data.study import Study
from imagereg.inference.checkpoint import checkpoint_path, resuming
from imagereg.inference.fingerprint import Fingerprint, fingerprint_of
from imagereg.inference.grouped_outcome import GroupedOutcome
from imagereg.inference.kernel import GibbsKernel
from imagereg.inference.problem import Problem, Program
from imagereg.inference.replicates import draw_scalar, parameters
from imagereg.inference.settings import Settings
from imagereg.locationwise.errors import ERRORS
from imagereg.models.registry import MODELS, model_class, remember
from imagereg.results.assemble import Estimate, assemble, to_json
from imagereg.results.container import Result
from imagereg.results.diagnostics import check_chains
from imagereg.results.maps import corridor
from imagereg.results.posterior_prediction import family_of, predict_image, predict_scalar
from imagereg.results.prediction import Prediction
from imagereg.results.predictive_checks import with_checks
from imagereg.runtime.devices import precision, resolve_dtype
from imagereg.runtime.limits import release_memory
from imagereg.runtime.messages import InputError, listing, require_choice, warn
from imagereg.runtime.parallel import using_client
from imagereg.runtime.resources import PathLike, explaining_memory, require_memory
from imagereg.runtime.scratch import is_mapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from optax import GradientTransformation

# The method of a result from `from_numpyro`.
OUTSIDE = "numpyro"
_TAIL_AREAS = (
    "Discoveries came from the Benjamini-Hochberg procedure on the t tail area of each posterior "
    "mean over its sd."
)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A formula and options. Fitting changes nothing in it.

    A model is a frozen dataclass whose fields are its options; they are saved as JSON and
    rebuild the model from a result. It provides `bind`, and may override the methods that begin
    with an underscore. See "Adding a model" in the manual.

    >>> import imagereg as ir
    >>> issubclass(ir.STCAR, ir.Model), ir.STCAR.kinds
    (True, ('scalar-on-image', 'image-on-scalar'))

    Args:
        formula: The outcome on the left, and the terms on the right.

    Attributes:
        methods: The names of its algorithms, with the default first.
        kinds: The regressions that it fits.
        citation: For the report.
        takes_summary: Whether it reads an image outcome through `Problem.summary`. If so, it may
            be given gaps and random terms, and may have the options `sigma` and `variances`.
    """

    formula: str

    methods: ClassVar[tuple[str, ...]] = ("nuts",)
    kinds: ClassVar[tuple[str, ...]] = get_args(Kind)
    citation: ClassVar[str] = ""
    takes_summary: ClassVar[bool] = False
    _gradient_methods: ClassVar[tuple[str, ...]] = ()  # those that take an `optimizer`
    _adopts_sites: ClassVar[bool] = False  # whether `from_numpyro` takes its sites, and not `coef`
    _draws_whole_maps: ClassVar[bool] = True  # or else `basis_coef`, which takes little disk

    def __post_init__(self) -> None:
        parse_formula(self.formula)
        question = self._question()
        parse_terms(question.controls or "1")
        _ = question.random, question.sigma_terms
        if question.variances is not None and not isinstance(question.variances, str):
            raise InputError("variances takes the name of an image of the study, not its values.")
        if question.sigma_terms and question.variances:
            raise InputError(
                "sigma and variances each say how the noise differs, so give one. With variances, "
                "(0 + patient | participant_id) gives a group more variance between subjects."
            )
        require_choice("kind of errors,", getattr(self, "errors", ERRORS[0]), ERRORS)

    @explaining_memory()
    def fit(
        self,
        study: Study,
        *,
        method: str | None = None,
        seed: int = 0,
        num_chains: int | None = None,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        progress: bool = True,
        checkpoint: PathLike | None = None,
        dtype: Any = None,
        memory_budget: float = 2**30,
        optimizer: "GradientTransformation | None" = None,
        client: Any = None,
        adjust: bool = True,
    ) -> Result:
        """Fit the model, and return ArviZ's container.

        Args:
            study: The data.
            method: One of the model's `methods`; by default the first, unless its card says
                otherwise.
            seed: The same seed gives the same draws.
            num_chains: For MCMC, 4 by default. Other methods give one chain of independent draws.
            num_warmup: Sweeps to discard from each chain.
            num_samples: Draws from each chain, before thinning.
            progress: Show a bar, or plain lines where there is no terminal.
            checkpoint: A file in which MCMC or a variational method keeps its state, and from
                which it resumes.
            dtype: "float64" (the default on a CPU) or "float32".
            memory_budget: Bytes of draws to store. Beyond it they are thinned.
            optimizer: Any optax transformation, for a method that takes gradient steps.
            client: A `dask.distributed.Client`, whose workers take the blocks of an image outcome.
            adjust: With False, the draws are the posterior of `program(study)` by this method, with
                none of the model's adjustments.

        Returns:
            `arviz.InferenceData`, or `xarray.DataTree` under ArviZ 1.x. Its `maps` group is over
            (term, location), and its `posterior` holds the draws.
        """
        began = time.perf_counter()
        self._method(method)
        resolve_dtype(dtype)
        path = checkpoint_path(checkpoint)
        options: dict[str, Any] = {"num_chains": num_chains, "num_warmup": num_warmup}
        options |= {"num_samples": num_samples, "optimizer": optimizer}
        options = {name: value for name, value in options.items() if value is not None}
        settings = Settings(
            seed,
            progress=progress,
            checkpoint=path,
            memory_budget=memory_budget,
            adjust=adjust,
            client=client,
            **options,
        )
        with using_client(client):
            return self._fit(self._prepare(study), method, options, settings, dtype, began)

    def _fit(
        self,
        regression: Regression,
        method: str | None,
        options: dict[str, Any],
        settings: Settings,
        dtype: Any,
        began: float,
    ) -> Result:
        seed, path, progress = settings.seed, settings.checkpoint, settings.progress
        chosen, dtype = dtype is not None, resolve_dtype(dtype)
        method = method or self._default_method(regression, options)
        if settings.optimizer is not None and method not in self._gradient_methods:
            able = " or ".join(f'method="{name}"' for name in self._gradient_methods)
            raise InputError(
                f"{type(self).__name__}'s method {method!r} takes no gradient steps, so it has no "
                f"use for an optimizer. Leave it out{f', or give {able}' * bool(able)}."
            )
        is_held = self.takes_summary and isinstance(regression.outcome, np.ndarray)
        if regression.kind == "scalar-on-image":
            is_held = not is_mapped(regression.predictors)
        require_memory(
            self._memory(regression, method),
            f"Fitting {type(self).__name__} to {len(regression.subjects):,} subjects at "
            f"{regression.domain.size:,} locations",
            "Give a mask, a larger voxel_size or min_nonzero."
            + " Or load the study with store=, which frees the images' memory." * is_held,
            device=True,
        )
        if path is not None:
            identify = partial(self._fingerprint, regression, method)
            dtype, fingerprint = resuming(path, identify, dtype, chosen=chosen)
            settings = replace(settings, fingerprint=fingerprint)
        with precision(dtype):
            grouped = _grouped(regression)
            problem = self.bind(grouped.whitened if grouped else regression, progress)
            estimate = problem.estimate(method, settings)
            steps = problem.adjustments(method) if settings.adjust else ()
            rng = np.random.default_rng([seed, 2])
            adjusted = [step.name for step in steps if step.apply(estimate, rng)]
        release_memory()
        problem.examine(estimate)
        del problem, steps
        record = {"method": method, "seed": int(seed), "dtype": dtype, "adjustments": adjusted}
        return self._result(estimate, regression, grouped, record, began)

    def _result(
        self,
        estimate: Estimate,
        regression: Regression,
        grouped: GroupedOutcome | None,
        record: dict[str, Any],
        began: float,
    ) -> Result:
        """Warn of the estimate's problems, and put it together with its data and this `record`."""
        remember(type(self))
        seed = record["seed"]
        attrs = {
            "model": type(self).__name__,
            "options": self._options(),
            **record,
            "convergence": _convergence(estimate),
            "timings": {"fit_seconds": round(time.perf_counter() - began, 3)},
        }
        kinds = ("unsettled", "contradictions", "cautions")
        doubts = (estimate.details.get(kind, ()) for kind in kinds)
        for doubt in chain(*doubts, estimate.problems):
            warn(doubt)
        release_memory()
        idata = assemble(estimate, regression, attrs | {"converged": int(not estimate.problems)})
        seen = NewSubjects(*(getattr(regression, name) for name in NewSubjects._fields))
        idata = grouped.with_effects(idata, seen, seed) if grouped else idata
        if estimate.draws_from not in ("MCMC", "variational approximation"):
            return idata
        predict = partial(self._answering(idata)._predict, idata, seen)
        return with_checks(idata, seen, predict, family_of(idata), seed)

    def _answering(self, idata: Result) -> "Model":
        """What predicts and describes a result of this model."""
        is_outside = idata.attrs["method"] == OUTSIDE
        return _Outside(self.formula, self) if is_outside else self

    def program(self, study: Study, *, observed: bool = True) -> Program:
        """The NumPyro program, bound to the data: a function of no arguments.

        Its latent sites are standardised. Its deterministic sites are in the user's units.

        Args:
            study: The data.
            observed: With False, the site `outcome` is drawn, in the data's shape and units.
                `numpyro.infer.Predictive` then gives prior replicates, or posterior ones from a
                result's draws.
        """
        grouped = _grouped(regression := self._prepare(study))
        problem = self.bind(grouped.whitened if grouped else regression, progress=False)
        if observed:
            return problem.program()
        if regression.kind != "scalar-on-image":
            return problem.replicating()
        program, ratios = problem.program(), grouped.theta if grouped else ()
        return lambda: draw_scalar(regression, problem.family, parameters(program), ratios)

    def guide(self, study: Study) -> Program:
        """The variational method's guide, for `numpyro.infer.SVI` with `program(study)`.

        The method is run, and the guide's parameters start where it ends. So minus the loss of
        `Trace_ELBO` estimates the last `elbo` in the `sample_stats` of that method's fit.
        """
        return self._problem(study).guide()

    def kernel(self, study: Study) -> GibbsKernel:
        """The Gibbs sweep, as a `numpyro.infer.MCMCKernel`."""
        problem = self._problem(study)
        return GibbsKernel(*problem.sampler(), problem.program())

    def __repr__(self) -> str:
        parts = [repr(self.formula)]
        for name, value in list(self._given_options().items())[1:]:
            parts.append(f"{name}={repr(value) if len(repr(value)) < 80 else '…'}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def bind(self, regression: Regression, progress: bool) -> Problem:
        """The model bound to its data. If settling the prior takes long, it shows `progress`."""
        raise NotImplementedError

    # What a model may override.

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        """Predict new subjects' outcomes from the result alone."""
        if idata.attrs["kind"] == "scalar-on-image":
            return predict_scalar(idata, new, prob, family_of(idata))
        return predict_image(idata, new, prob)

    def _describe(self, idata: Result) -> str:
        """The model's sentences for a methods paragraph."""
        method = idata.attrs["method"]
        return f"The model {self!r} was fitted by the method {method!r}. {_TAIL_AREAS}"

    def _question(self) -> Question:
        given: Any = {k: getattr(self, k, None) for k in ("controls", "sigma", "variances")}
        family = self._family()
        given |= {"ordered": family.is_ordered, "takes_offset": family.takes_offset}
        return Question(self.formula, encode=family.encode, **given)

    def _default_method(self, regression: Regression, options: Mapping[str, Any]) -> str:
        """The method where none is named. `options` holds the other arguments of `fit`."""
        return self.methods[0]

    def _memory(self, regression: Regression, method: str) -> float:
        """Bytes that the fit needs, beyond the data and the stored draws."""
        return 24.0 * (regression.outcome.size + regression.predictors.size)

    def _revision(self, kind: Kind) -> int:
        """Raised when the same options come to mean another fit, so that no run joins the two.

        Revision 1 is imagereg 0.1.0, whose image outcomes had other models and classical errors.
        """
        return 1 if kind == "scalar-on-image" else 2

    def _corridor(self, idata: Result, prob: float) -> xr.Dataset:
        return corridor(idata, prob)

    def _figures_and_tables(self, idata: Result) -> "dict[str, Figure | pd.DataFrame]":
        """The model's own figures and tables for the report, by caption."""
        return {}

    def _family(self) -> Family:
        return family_named(getattr(self, "family", "gaussian"))

    def _problem(self, study: Study) -> Problem:
        grouped = _grouped(regression := self._prepare(study))
        return self.bind(grouped.whitened if grouped else regression, progress=False)

    def _options(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def _given_options(self) -> dict[str, Any]:
        """The options that are not at their defaults, which a later release may add to."""
        defaults = {option.name: repr(option.default) for option in fields(self)}
        return {k: v for k, v in self._options().items() if repr(v) != defaults[k]}

    def _fingerprint(self, regression: Regression, method: str, dtype: str) -> Fingerprint:
        identity = f"{type(self).__name__} {to_json(self._given_options())} {method} {dtype}"
        images = [regression.outcome, regression.predictors]
        images += [] if (known := regression.variation.variances) is None else [known]
        return fingerprint_of(identity, regression.table, regression.domain, images)._replace(
            revision=self._revision(regression.kind),
            bitwise=hashlib.sha256((identity + regression.fingerprint()).encode()).hexdigest(),
        )

    def _method(self, method: str | None) -> str:
        require_choice(f"{type(self).__name__} method", method or self.methods[0], self.methods)
        return method or self.methods[0]

    def _prepare(self, study: Study) -> Regression:
        if not isinstance(study, Study):
            raise InputError(
                f"Expected a Study, from Study or load_study, not {type(study).__name__}."
            )
        self._require_kind(check_question(self._question(), study.table, list(study.images))[0])
        regression = prepare(self._question(), study, keep_missing=self.takes_summary)
        if regression.kind != "scalar-on-image":
            check_binary(regression, self._family() is BERNOULLI)
        return regression

    def _require_kind(self, kind: Kind) -> None:
        name, question, scalar = type(self).__name__, self._question(), kind == "scalar-on-image"
        if kind not in self.kinds:
            able = [other for other in MODELS if kind in model_class(other).kinds]
            raise InputError(
                f"{self.formula!r} is {kind} regression, which {name} cannot fit. "
                f"These can: {listing(able, len(able))}."
            )
        if question.random and not (scalar or self.takes_summary):
            able = [other for other in MODELS if model_class(other).takes_summary]
            raise InputError(
                f"{name} cannot fit {question.random[0]}. With an image outcome, these can: "
                f"{listing(able, len(able))}. Or keep one row a person."
            )
        for part in question.random if scalar else ():
            if variables(part.effects) or not self._family().is_normal:
                raise InputError(
                    f"{name} cannot fit {part}: a scalar outcome takes random intercepts, and only "
                    f"if it is normal. For sites, write C({part.grouping[-1]}) as a term instead."
                )
        if scalar and (question.sigma or question.variances):
            raise InputError("sigma and variances describe the noise of an image outcome.")
        if scalar or self._family().is_normal:
            return
        if self._family() is not BERNOULLI or not self.takes_summary:
            raise InputError(
                f'In {name}, family="{self._family().name}" is for a scalar outcome, not an image.'
            )
        if kind == "image-on-image" or question.sigma or question.variances:
            raise InputError(
                'An image outcome of family="bernoulli" takes no predictor image, sigma or '
                "variances. Leave those out."
            )


@dataclass(frozen=True, eq=False, repr=False)
class _Outside(Model):
    """Stands for a model whose draws the user made, perhaps under another prior."""

    original: Model

    def _question(self) -> Question:
        return self.original._question()

    def _family(self) -> Family:
        return self.original._family()

    def _predict(self, idata: Result, new: NewSubjects, prob: float) -> Prediction:
        if self.original._adopts_sites:
            return self.original._predict(idata, new, prob)
        return super()._predict(idata, new, prob)

    def _describe(self, idata: Result) -> str:
        return (
            f"The draws ({idata.attrs['draws_from']}) were made in NumPyro, from a program based "
            f"on that of {self.original!r}."
        ) + f" {_TAIL_AREAS}" * (not self.original._adopts_sites)


def _grouped(regression: Regression) -> GroupedOutcome | None:
    has_groups = regression.kind == "scalar-on-image" and regression.variation.random
    return GroupedOutcome(regression) if has_groups else None


def _convergence(estimate: Estimate) -> dict[str, Any]:
    """Add what the chains show to the estimate's problems, and return the record of both."""
    variables: dict[str, Any] = {}
    if estimate.draws_from == "MCMC":
        names = estimate.monitored or [str(name) for name in estimate.posterior.data_vars]
        variables, problems = check_chains(estimate.posterior, names)
        estimate.problems += problems
    return {"problems": estimate.problems, "variables": variables}
