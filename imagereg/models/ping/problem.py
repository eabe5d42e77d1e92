"""The three programs that a regression can have, each with its ways to be fitted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import stats

from imagereg.data.formula.regression import Regression
from imagereg.inference.adjustments import Adjustment
from imagereg.inference.adjustments.plateau_stack import PlateauStack, linearised
from imagereg.inference.adjustments.widening import widen, widen_by_bundles
from imagereg.inference.chains import run_chains
from imagereg.inference.problem import Problem, Program
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings
from imagereg.inference.trace import Chains
from imagereg.inference.tuning import held_out_errors
from imagereg.locationwise.multiple_testing import joined_q_values
from imagereg.locationwise.sample import Sample
from imagereg.locationwise.summary import Summary
from imagereg.locationwise.white_maps import WhiteMaps
from imagereg.models.ping import (
    approximation,
    gibbs_held,
    gibbs_image,
    gibbs_scalar,
    guide,
    held,
    inputs,
    noise,
    program,
)
from imagereg.models.ping.approximation import Approximation
from imagereg.models.ping.held_inputs import HeldInputs
from imagereg.models.ping.prior import Form
from imagereg.results.assemble import DrawsFrom, Estimate
from imagereg.runtime.arrays import to_device
from imagereg.runtime.devices import precision, resolve_dtype
from imagereg.runtime.messages import InputError
from imagereg.spatial.neighbours import build_graph

# Above this many locations, chains of the default length do not converge.
LARGEST_SAMPLED = 2000
_AXES: dict[str, tuple[str, ...]] = dict.fromkeys(("scale", "range", "smoothness"), ("ping_term",))


class Variant(Problem):
    """A regression with one form of the prior, and the numbers of components to choose from."""

    chain: ClassVar[Sampler]

    def __init__(
        self, model: Any, regression: Regression, form: Form, candidates: Sequence[int]
    ) -> None:
        super().__init__(model, regression)
        self.form, self._candidates, self._choosing = form, candidates, Settings()

    @cached_property
    def components(self) -> int:
        """q: of several candidates, the one of least held-out error."""
        errors = self._held_out_errors
        return min(errors, key=errors.__getitem__, default=self._candidates[0])

    @cached_property
    def _held_out_errors(self) -> dict[int, float]:
        """They have a method, a seed and a precision of their own, so every fit settles alike."""
        if len(self._candidates) == 1:
            return {}

        def fit(part: Regression, components: int, settings: Settings) -> Estimate:
            problem = type(self)(self.model, part, self.form, [components])
            return problem.estimate(self._choosing_method(), settings)

        folds, settings = self.model.folds, self._choosing
        with precision(resolve_dtype(None)):
            return held_out_errors(fit, self.regression, self._candidates, folds, settings)

    def program(self) -> Program:
        return partial(program.run, self.sampler()[1])

    def sampler(self) -> tuple[Sampler, Any]:
        return self.chain, self.chain_data(Settings())

    def guide(self) -> Program:
        with precision(resolve_dtype(None)):
            return partial(guide.guide, self.approximation(Settings()).fitted)

    def estimate(self, method: str, settings: Settings) -> Estimate:
        # The folds' fits can be long, so they too show their progress and keep checkpoints.
        self._choosing = Settings(
            progress=settings.progress,
            checkpoint=settings.checkpoint,
            fingerprint=settings.fingerprint,
        )
        if method == "vi":
            found = self.approximation(settings)
            chains, optimum = approximation.draw(found, settings)
            estimate = self._estimate("variational approximation", chains)
            recorded = estimate.groups.get("sample_stats", xr.Dataset())
            estimate.groups["sample_stats"] = recorded.merge(optimum.sample_stats())
            estimate.details["iterations"] = optimum.iterations
            estimate.problems += found.problems
        else:
            warmup, samples = self._lengths()
            settings = settings.with_defaults(num_warmup=warmup, num_samples=samples)
            data, label = to_device(self.chain_data(settings)), f"PING, q = {self.components}"
            chains = run_chains(self.chain, data, settings, label)
            estimate = self._estimate("MCMC", chains)
        if failures := estimate.details.get("solver_failures"):
            estimate.problems.append(
                f"Conjugate-gradient solves did not converge in {self.model.max_iterations:,} "
                f"iterations ({failures:.2g} a sweep; see solver_failures in sample_stats), so "
                "the draws are not exact. Raise max_iterations."
            )
        terms = self.regression.terms[-estimate.posterior.sizes["ping_term"] :]
        estimate.posterior.coords["ping_term"] = np.array(terms)
        estimate.details |= {
            "path": self.form.path,
            "components": self.components,
            "thinning": chains.thinning,
        }
        if self._held_out_errors:
            estimate.details["held_out_error"] = self._held_out_errors
        return estimate

    def chain_data(self, settings: Settings) -> Any:
        """The sampler's data, on the host."""
        raise NotImplementedError

    def approximation(self, settings: Settings) -> Approximation:
        """The variational fit."""
        raise InputError(
            'The variational fit holds the noise fixed. It cannot have noise="sampled" or '
            "large_scale, nor gaps with more predictor images than the subjects can separate. "
            'Leave those out, or use method="gibbs".'
        )

    def _choosing_method(self) -> str:
        """With few people and a sparse map, "vi" has had 12 times Gibbs's held-out error."""
        return self.model._default_method(self.regression, {})

    def _lengths(self) -> tuple[int, int]:
        """A chain's default warm-up and draws."""
        raise NotImplementedError

    def _estimate(self, source: DrawsFrom, chains: Chains) -> Estimate:
        raise NotImplementedError


class ScalarOutcome(Variant):
    """A scalar outcome."""

    chain = gibbs_scalar.SAMPLER

    def chain_data(self, settings: Settings) -> program.ScalarData:
        return self._data

    def approximation(self, settings: Settings) -> Approximation:
        model = self.model
        return approximation.fit_scalar(self._data, settings, model.max_iterations, model.tolerance)

    @cached_property
    def _data(self) -> program.ScalarData:
        return inputs.scalar_data(
            self.regression, self.form.space(self.regression.domain), self.components
        )

    def _lengths(self) -> tuple[int, int]:
        return 500, 1500

    def _estimate(self, source: DrawsFrom, chains: Chains) -> Estimate:
        estimate = self.gather(source, chains, _AXES)
        estimate.monitored = tuple(k for k in ("coef", "sigma", "scalar_coef") if k in chains.draws)
        if "solver_failures" in chains.stats:
            estimate.details["solver_failures"] = float(chains.mean["solver_failures"])
        return estimate


class ImageOutcome(Variant):
    """An image outcome. The model gives all rows one covariance, so its posterior is widened."""

    def adjustments(self, method: str) -> Sequence[Adjustment]:
        def apply(estimate: Estimate, _: Any) -> bool:
            if (images := self.images).is_bundled:
                noise = images.residuals * images.units.outcome * images.units.unevenness
                return widen_by_bundles(
                    estimate, self.summary, noise, int(images.dof), self.average
                )
            rows = self.summary.residual_rows() if self.rows is None else self.rows
            given = self.regression.mapped, self.errors, self.average
            return widen(estimate, self.sample, rows, *given)

        return [Adjustment("widening", apply)]

    def gated_terms(self) -> Sequence[str]:
        return self.regression.terms

    @cached_property
    def rows(self) -> Sample | None:
        """The independent rows that the likelihood needs, or None if the summary is enough."""
        raise NotImplementedError

    @cached_property
    def images(self) -> inputs.StandardImages:
        """The data in standard form."""
        if (rows := self.rows) is None:
            summary = self.summary
        else:
            fitted = rows if rows.is_separable else replace(rows, predictors=None)
            summary = Summary(fitted, np.arange(0), "classical")
        return inputs.standard_images(
            self.regression, summary, rows, self.components, self.model.uneven_noise
        )

    def _lengths(self) -> tuple[int, int]:
        size = self.regression.domain.size
        return (500, 500) if size <= LARGEST_SAMPLED else (100, 150) if size <= 20_000 else (30, 50)

    def _gather(
        self, source: DrawsFrom, chains: Chains, noise_sd: np.ndarray, density: str
    ) -> Estimate:
        """`noise_sd` is the model's, and `density` says what its `log_likelihood` is."""
        maps = {}
        if not (self.sample.is_plain or self.rows is self.sample):
            own = np.sqrt(self.summary.variance)
            noise_sd = noise_sd * own / np.maximum(self.images.noise_sd, 1e-300)
        if self.sample.covariance is not None and self.sample.covariance.effects.terms:
            maps["person_sd"] = np.sqrt(self.summary.random_variance)
        for name in ("solver_iterations", "solver_failures"):
            # A variational fit makes no solve.
            chains.stats.setdefault(name, np.zeros(chains.draws["coef"].shape[:2], np.int32))
        estimate = self.gather(source, chains, _AXES, noise_sd=noise_sd, **maps)
        estimate.monitored = ("coef",)
        estimate.groups["log_likelihood"].attrs["density"] = density
        if self.sample.covariance is not None:
            estimate.groups["log_likelihood"].attrs["rows"] = "whitened"
        if self.images.is_bundled:
            del estimate.groups["log_likelihood"]
        # Means over every sweep, so that no failure is thinned away.
        estimate.details["solver_iterations"] = round(
            float(chains.mean.get("solver_iterations", 0)), 1
        )
        estimate.details["solver_failures"] = float(chains.mean.get("solver_failures", 0))
        return estimate


class SampledNoise(ImageOutcome):
    """The paper's noise, whose sampler takes the rows and imputes their gaps."""

    chain = gibbs_image.SAMPLER

    @cached_property
    def rows(self) -> Sample:
        return self.sample if self.sample.variation.is_plain else self.sample.completed()

    def chain_data(self, settings: Settings) -> program.ImageData:
        return self._data

    @cached_property
    def _data(self) -> program.ImageData:
        space = self.form.for_sampled_noise(self.regression.domain)
        return inputs.image_data(self.regression, self.images, space, self.components, self.model)

    def _estimate(self, source: DrawsFrom, chains: Chains) -> Estimate:
        units = self._data.units
        noise_sd = np.sqrt(chains.mean["noise_variance"]) * units.outcome * units.unevenness
        density = "joint" if noise.is_exact(self._data) else "product of margins"
        estimate = self._gather(source, chains, noise_sd, density)
        estimate.details["noise"] = "sampled"
        return estimate


class HeldNoise(ImageOutcome):
    """The noise and the dense prior are learnt in the variational fit, and then held."""

    chain, learns_noise = gibbs_held.SAMPLER, True
    _found: Approximation | None = None

    @cached_property
    def rows(self) -> Sample | None:
        """A predictor image gives each location its own design, which no summary can hold."""
        return self.sample.completed() if self.regression.predictor_names else None

    def program(self) -> Program:
        return partial(held.program, self.sampler()[1].held)

    def prior_program(self) -> Program:
        data = self.sampler()[1].held
        return partial(held.program, data._replace(dense=data.dense and data.dense.unconditioned()))

    def chain_data(self, settings: Settings) -> gibbs_held.Data:
        # The chains keep the checkpoint. Their solves' cap is no cap on the steps before them.
        model, cap = self.model, max(self.model.max_iterations, approximation.USUAL_CAP)
        fitted: Any = self._fit(replace(settings, checkpoint=None, progress=False), cap).fitted
        data, structure, factors, _ = fitted
        return gibbs_held.Data(data, structure, factors, model.tolerance, model.max_iterations)

    def approximation(self, settings: Settings) -> Approximation:
        return self._fit(settings, self.model.max_iterations)

    def adjustments(self, method: str) -> Sequence[Adjustment]:
        """Mixing would hide how far Gibbs's chains disagree, so they stand alone."""
        is_stacked = method == "vi" and self.model.dense and not self.regression.predictor_names
        return [*super().adjustments(method), *[Adjustment("stacking", self._stack)] * is_stacked]

    def _stack(self, estimate: Estimate, rng: np.random.Generator) -> bool:
        regression = self.regression
        shown = slice(int(regression.flat_intercept), len(regression.terms))
        white = WhiteMaps.of(self.summary, shown, regression.domain)
        graph = build_graph(self.neighbours, regression.domain)
        return PlateauStack.of(white, graph, linearised(white, estimate)).mix(estimate, rng)

    def examine(self, estimate: Estimate) -> None:
        """A shrunk map's tail areas are cautious, so least squares' test counts too."""
        if self._is_dense:
            maps, plain = estimate.maps, self.summary.maps
            score = (maps["mean"] / maps["sd"]).values
            tests = (score, 2 * stats.t.sf(abs(score), plain.dof)), (plain.t, plain.p_value)
            maps["q_value"] = (
                maps["mean"].dims,
                joined_q_values(tests, maps["lower"], maps["upper"]),
            )
            estimate.details["tests_joined_by"] = "the smaller p-value"
        super().examine(estimate)

    def _choosing_method(self) -> str:
        return "vi"

    @property
    def _is_dense(self) -> bool:
        return bool(self.model.dense and self.sample.is_separable)

    def _fit(self, settings: Settings, cap: int) -> Approximation:
        if self._found is None:
            regression, model = self.regression, self.model
            prior = inputs.image_prior(regression, self.form.for_held_noise(regression.domain))
            first = HeldInputs.of(
                regression, self.images, uneven_noise=model.uneven_noise, dense=self._is_dense
            )
            self._found = approximation.fit_image(first, prior, self.components, settings, cap)
        return self._found

    def _estimate(self, source: DrawsFrom, chains: Chains) -> Estimate:
        learnt: Any = self._found and self._found.inputs
        estimate = self._gather(source, chains, learnt.noise_sd, "joint")
        white = max((group.white for group in learnt.groups), default=0.0)
        estimate.details |= {"noise": "held", "dense": learnt.is_dense, "white_share": white}
        return estimate
