"""ST-CAR bound to an image outcome's summary."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from imagereg.components.noise.patterns import Noise
from imagereg.data.formula.factorisation import factorise
from imagereg.data.formula.regression import Regression
from imagereg.inference.adjustments import Adjustment
from imagereg.inference.adjustments.alternatives import average_over
from imagereg.inference.adjustments.plateau_stack import PlateauStack
from imagereg.inference.problem import Program
from imagereg.inference.replicates import draw_images, normals, parameters
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings, stored_dtype
from imagereg.inference.trace import Arrays, Chains
from imagereg.locationwise.summary import Summary
from imagereg.locationwise.white_maps import WhiteMaps
from imagereg.models.stcar.draws import draw_marginals
from imagereg.models.stcar.field import Approximation
from imagereg.models.stcar.image_on_scalar import dense, discovery, gibbs, sparse
from imagereg.models.stcar.image_on_scalar.whole_maps import WholeMaps, with_dense_part
from imagereg.models.stcar.problem import TunedProblem
from imagereg.models.stcar.program import ImageData, ImageUnits
from imagereg.models.stcar.ssvi import Subjects
from imagereg.results.assemble import DrawsFrom, Estimate, sampler_groups

_FEWEST_DOF = 3


class ImageProblem(TunedProblem):
    """The controls have flat priors, and so has the intercept unless it is the only term."""

    def __init__(self, model: Any, regression: Regression, progress: bool) -> None:
        super().__init__(model, regression)
        summary, flat = self.summary, int(regression.flat_intercept)
        summary.require_noise(_FEWEST_DOF)
        shown = slice(flat, len(regression.terms))
        if model.dense:
            self._white = WhiteMaps.of(summary, shown, regression.domain)
            given, maps = self._white.given, dense.standardise(self._white)
        else:
            given = summary.given(shown)
            maps = sparse.standardise(summary, shown, given)
        self.given = given
        self.unit = np.median(maps.unit, axis=1, keepdims=True)
        inputs = self.untuned(maps.likelihood, self.unit)
        if model.dense:
            inputs, start, share, self._alternatives = dense.tune_both(
                maps, self._white, inputs, self.average, progress
            )
            self._details: dict[str, Any] = {
                "dense_share": dict(zip(regression.terms[shown], share, strict=True))
            }
        else:
            inputs, start = sparse.tune_alone(maps, inputs, progress)
            self._details = {"noise_inflation": float(inputs.likelihood.inflation)}  # type: ignore[attr-defined]
        self.maps = maps._replace(likelihood=inputs.likelihood)  # type: ignore[arg-type]
        self._rank = int(np.sum(maps.noise.variances > 0))
        sd, components, variances, *_ = maps.noise
        self.units = ImageUnits(
            maps.unit,
            np.sqrt(np.mean(sd**2)),
            given.offset[:flat],
            given.overlap[:flat],
            summary.further.sd / np.sqrt(1 + variances @ components**2),
            np.sqrt(np.sqrt(1 + variances) - 1)[:, None] * components,
        )
        self._map_unit = maps.unit
        self._residual_unit = (maps.unit / given.spread).mean(axis=0)
        self.solve(inputs, start, progress)

    @cached_property
    def summary(self) -> Summary:
        """A flat intercept's error given the other maps is that of its sum with their overlap."""
        regression, sample, flat = self.regression, self.sample, int(self.regression.flat_intercept)
        if not regression.terms:
            return super().summary
        shown, design = slice(flat, len(regression.terms)), sample.whitened(sample.design)
        contrast = np.eye(sample.columns)[:flat]
        contrast[:, shown] = factorise(np.delete(design, shown, axis=1)).coef(design[:, shown])[
            :flat
        ]
        return Summary(sample, regression.mapped, self.errors, contrast, examples=True)

    def gated_terms(self) -> Sequence[str]:
        # With a dense part the tests keep their rate ungated, and see effects that the gate misses.
        return () if self.model.dense else self.regression.terms[-len(self.unit) :]

    def _gibbs(self) -> tuple[Sampler, Any]:
        # The noise map was fitted to the residuals, so their scaled sum of squares is its dof.
        dof: Any = float(
            max(self.summary.residual_dof - self._rank, 1) * self.regression.domain.size
        )
        return gibbs.SAMPLER, ImageData(self.prior(), self.maps.likelihood, self.units, dof, dof)

    @cached_property
    def _subjects(self) -> Subjects:
        residuals = self.summary.residuals()
        residuals *= (self.summary.pooled_sd / self._residual_unit).astype(np.float32)
        return Subjects(self.given.exposures * self.given.spread.T, residuals)

    def _draw(self, found: Approximation, method: str, settings: Settings) -> Chains:
        units, rng = self.units, np.random.default_rng(settings.seed)
        sparse_part, shape = found.coef, (len(self.regression.terms), self.regression.domain.size)
        number = settings.independent_draws(shape[0] * sparse_part.mean[0].nbytes, default=500)
        mean, covariance, rest = with_dense_part(self.maps.likelihood, *sparse_part)
        dtype = stored_dtype(number * shape[0] * shape[1], sparse_part.mean.dtype)
        finish = WholeMaps(rest, ImageUnits(*(np.asarray(values, dtype) for values in units)))
        copula = self.maps.copula() if settings.adjust else None
        coef = draw_marginals(found, self.model.adaptive, number, rng, finish, copula)
        covariance *= units.coef[:, None] * units.coef
        passed_on = np.einsum("ia,abj,ib->ij", units.overlap, covariance, units.overlap)
        variance = np.r_[passed_on + self.summary.further.sd**2, np.einsum("aaj->aj", covariance)]
        dof = self.summary.residual_dof * shape[1]
        draws = {
            "coef": coef[None],
            "sigma": units.sigma * np.sqrt(dof / rng.chisquare(dof, (1, number))),
        }
        mean = units.maps(mean, 0 * units.intercept, np)
        return Chains(draws, {}, {"coef": mean}, {"coef": np.sqrt(variance)}, 1)

    def _estimate(self, source: DrawsFrom, chains: Chains, method: str) -> Estimate:
        errors = self.summary.maps
        estimate = self.gather(source, chains, z=errors.classical_t, q_value=errors.p_value)
        if self.model.dense:
            own = self._adjusted_tests
            tests = {"adjusted_z": own.t, "p_value": own.p_value}
            estimate.details["tests_joined_by"] = "the smaller p-value"
        else:
            tests = discovery.plain_tests(self.maps, errors, self.average)
        estimate.maps.update(
            {name: (("term", "location"), values) for name, values in tests.items()}
        )
        estimate.details |= self._details | {"subject_effect_rank": self._rank}
        return estimate

    @cached_property
    def _stack(self) -> PlateauStack | None:
        if not self.model._is_stacked():
            return None
        roots: Any = self.maps.likelihood.dense
        refit = partial(dense.refit, self.maps, self._placed, self._ep.state)
        return PlateauStack.of(self._white, self._placed.graph, refit, roots.root @ roots.root.mT)

    @cached_property
    def _adjusted_tests(self) -> discovery.AdjustedTests:
        square = np.square(self.solved.coef) + self.solved.pseudo_prior.variance
        if self._stack:
            square = square + self._stack.weight * (self._stack.square - square)
        return discovery.adjusted_tests(self.maps, self.summary.maps, square, self.average)

    def adjustments(self, method: str) -> Sequence[Adjustment]:
        # `_draw` has applied the copula, since doing so afterwards would mean drawing twice.
        steps = [Adjustment("noise copula", lambda *_: True)] * (method != "gibbs")
        steps += super().adjustments(method)
        if self.model.dense:
            vary = partial(average_over, self._white, self._alternatives)
            steps.append(Adjustment("prior uncertainty", vary))
        if self._stack and self.model._is_stacked(method):
            steps.append(Adjustment("stacking", self._stack.mix))
        return steps

    def examine(self, estimate: Estimate) -> None:
        """What must agree with the adjusted draws and intervals comes last."""
        maps = estimate.maps
        if "adjusted_z" in maps:
            q_values = discovery.q_values(self._adjusted_tests, self.summary.maps, maps)
            maps["q_value"] = (("term", "location"), q_values)
        if "subject_effect_rank" in estimate.details:
            draws = {str(name): array.values for name, array in estimate.posterior.items()}
            estimate.groups |= sampler_groups(self.densities(draws))
            estimate.groups["adjustment"] = self._controls(maps["mean"].values)
        super().examine(estimate)

    def _controls(self, mean: np.ndarray) -> xr.Dataset:
        """Prediction needs their maps: least squares, given those that have the prior."""
        others = self.given.offset - self.given.overlap @ mean[-len(self.unit) :]
        maps = {"mean": (("control", "location"), others[int(self.regression.flat_intercept) :])}
        return xr.Dataset(maps, {"control": np.array(self.regression.controls.names, str)})

    def _noise_in(self, draws: Arrays, residuals: np.ndarray) -> tuple[Noise, np.ndarray]:
        if "sigma" not in draws:
            return super()._noise_in(draws, residuals)
        return self.maps.noise, draws["sigma"] / self.units.sigma

    def replicating(self) -> Program:
        program, (sd, components, variances, *_) = self.program(), self.maps.noise
        loadings = np.sqrt(variances)[:, None] * components
        spread = np.sqrt(1 + np.square(loadings).sum(axis=0))

        def replicate() -> None:
            sites = parameters(program)

            def noise(name: str, number: int) -> Any:
                shared = normals(f"{name}_shared", number, len(loadings)) @ loadings
                return (
                    (normals(name, number, len(sd)) + shared)
                    / spread
                    * sites["sigma"]
                    / self.units.sigma
                )

            draw_images(self.regression, self.summary, sites, noise)

        return replicate
