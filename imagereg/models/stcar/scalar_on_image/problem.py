"""ST-CAR bound to a scalar outcome."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import special

from imagereg.components.folds import held_out_rows
from imagereg.components.linear_data import linear_data
from imagereg.components.ridge import Spectrum, ridge_fits
from imagereg.components.scaling import Standardised, standardise
from imagereg.components.sketch import Sketch, is_large
from imagereg.data.formula.regression import Regression
from imagereg.inference.adjustments import Adjustment
from imagereg.inference.adjustments.calibration import calibrate
from imagereg.inference.adjustments.stacking import FEWEST_DRAWS, Stack
from imagereg.inference.sampler import Sampler
from imagereg.inference.settings import Settings, stored_dtype
from imagereg.inference.trace import Chains
from imagereg.locationwise.multiple_testing import bayesian_q_values
from imagereg.locationwise.whole_map import outcome_test
from imagereg.models.stcar import ep
from imagereg.models.stcar.discovery import (
    NULL_MAPS,
    are_correlated,
    exceedance_q_values,
    spatial_q_values,
)
from imagereg.models.stcar.draws import draw_marginals
from imagereg.models.stcar.field import Approximation
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.problem import TunedProblem
from imagereg.models.stcar.program import ScalarData
from imagereg.models.stcar.scalar_on_image import gibbs
from imagereg.models.stcar.scalar_on_image.joint_draws import couple, sample_under_cavity
from imagereg.models.stcar.scalar_on_image.likelihood import (
    ScalarOutcome,
    eigenvalues,
    reduce_scalar_outcome,
    spectrum_for,
)
from imagereg.models.stcar.tuning import Limits, tune
from imagereg.results import held_out
from imagereg.results.assemble import DrawsFrom, Estimate
from imagereg.results.maps import sd_of_draws
from imagereg.runtime.arrays import placed, runs_in_jax
from imagereg.runtime.batching import each
from imagereg.runtime.compiling import jit
from imagereg.runtime.devices import precision
from imagereg.runtime.limits import release_memory
from imagereg.runtime.messages import InputError
from imagereg.runtime.scratch import copy_bytes
from imagereg.spatial.patches import build_patches

_FOLDS = 5
# Once this many subjects have been held out, further folds change the choice little.
_ENOUGH_HELD_OUT = 1000
_LARGE = 2**22
# EP's sds come from its draws, so it makes this many at least.
_FEWEST_JOINT_DRAWS = 400


class ScalarProblem(TunedProblem):
    """The prior is tuned by cross-validation. The images share it, each on its own scale."""

    def __init__(self, model: Any, regression: Regression, progress: bool) -> None:
        super().__init__(model, regression)
        subjects, scalars = regression.design.values.shape
        if subjects < scalars + 2 * _FOLDS:
            raise InputError(
                f"STCAR tunes itself on held-out subjects, and needs at least "
                f"{scalars + 2 * _FOLDS} with {scalars} scalar terms. The study has {subjects}."
            )
        self._offset = np.zeros(subjects) + regression.offset
        self.data = data = standardise(regression, family=self.family)
        # The folds are the same for every seed, and so is the posterior that they define.
        strata = None if self.family.is_normal else regression.outcome
        folds = held_out_rows(subjects, _FOLDS, np.random.default_rng(0), strata=strata)
        folds = folds[: -(-_ENOUGH_HELD_OUT * _FOLDS // subjects)]
        self._split = linear_data(data.outcome, data.scalars, data.images, folds)
        self.unit = self._map_unit = data.units.coef
        terms = len(regression.terms)
        self._is_sketched = is_large(data.images.shape)
        self.likelihood, rows = reduce_scalar_outcome(
            self._split, terms, self.family, self._is_sketched, self._offset
        )
        self._fold_sketches = rows.sketch if self._is_sketched else None
        inputs = self.untuned(self.likelihood, np.full_like(self.unit, self.unit[0, 0]))
        release_memory()
        with precision("float32"):
            fast, rows = placed((inputs, rows), regression.domain.size)
            # A gain of less than 1 in the held-out log likelihood is as likely to be noise.
            limits = Limits(gain=2 / len(self._split.tested))
            tuned = tune(fast, {"rows": rows}, progress, limits=limits)
            predictors = np.asarray(_fold_predictors(fast.likelihood, rows, tuned.states), float)
        self._held_out = predictors.T[self._split.training[:, 1:] == 0]
        start = jax.tree.map(lambda leaf: leaf[0], jax.device_get(tuned.states))
        del fast, rows
        release_memory()
        self.solve(inputs._replace(hyper=tuned.hyper), start, progress)

    def place(self, inputs: Inputs, always: bool = False) -> Inputs:
        """Large images stay in single precision, which is all that they have on the host."""
        given: Any = inputs.likelihood
        if given.images.size <= _LARGE:
            return super().place(inputs, always)
        rest: Any = super().place(inputs._replace(likelihood=given._replace(images=None)), always)
        with precision("float32"):
            images = super().place(given.images, always)
        return rest._replace(likelihood=rest.likelihood._replace(images=images))

    def adjustments(self, method: str) -> Sequence[Adjustment]:
        steps = list(super().adjustments(method))
        if self.model._is_stacked(method):
            steps.append(Adjustment("stacking", self._stack.mix))
        # With random intercepts the rows are whitened, and no longer on the outcome's own scale.
        if self.model.calibrate and self.family.is_normal and not self.regression.variation.random:
            given = self.regression, self._split.folds
            steps.append(Adjustment("calibration", lambda estimate, _: calibrate(estimate, *given)))
        return steps

    def _standardised(self) -> Standardised:
        return self.data

    @cached_property
    def _stack(self) -> Stack:
        rows, folds = self.likelihood.rows, self._fold_sketches
        known: Spectrum | list[Sketch]
        if folds is None:
            known = Spectrum(rows.values, rows.vectors)
        else:
            known = [rows.sketch, *map(Sketch, *folds)]
        given = (self.data, self._split, known, build_patches(self.neighbours), self.family)
        return Stack("ST-CAR", self._held_out, len(Hyper._fields), *given, self._offset)

    @cached_property
    def _exact(self) -> ScalarOutcome:
        """The likelihood with the images' eigenvectors, which every method but EP needs."""
        if not self._is_sketched:
            return self.likelihood
        rows = linear_data(self.data.outcome, self.data.scalars, self.data.images)
        return reduce_scalar_outcome(rows, len(self.unit), self.family, offset=self._offset)[0]

    def _decomposed(self) -> tuple[Inputs, ep.State]:
        if not self._is_sketched:
            return super()._decomposed()
        noise = self.solved.noise._replace(score=None)
        return self.inputs._replace(likelihood=self._exact), self.solved._replace(noise=noise)

    def _gibbs(self) -> tuple[Sampler, Any]:
        data = ScalarData(self.prior(), self._exact, self.data.units, self.solved.noise.variance)
        return gibbs.SAMPLER, data

    def _draw(self, found: Approximation, method: str, settings: Settings) -> Chains:
        (mean, variance), rng = jax.device_get(found.coef), np.random.default_rng(settings.seed)
        data, noise, sd = self.data, self.solved.noise, np.sqrt(variance)
        number = settings.independent_draws(mean.nbytes, default=500)
        if method != "ep":
            coef = draw_marginals(found, self.model.adaptive, number, rng)
        else:
            # Joint draws are costly, so those that a stack will replace are mere repeats.
            is_stacked = settings.adjust and self.model._is_stacked(method)
            share, coef = self._stack.weights[0] if is_stacked else 1, mean[None]
            if share:
                needed = max(int(np.ceil(share * max(number, _FEWEST_JOINT_DRAWS))), FEWEST_DRAWS)
                coef = self._draw_jointly(found, needed, rng)
                sd = sd_of_draws(coef)
            coef = coef.astype(np.float32, copy=False)[np.arange(number) % len(coef)]
        coef = coef.astype(stored_dtype(coef.size, mean.dtype), copy=False)
        coef *= self.unit.astype(coef.dtype)
        sigma, draws = np.full(number, np.sqrt(noise.variance)), {"coef": coef}
        if self.family.is_normal:
            sigma = self._draw_sigma(rng, number)
            draws["sigma"] = data.units.outcome * sigma
        centre = np.asarray(noise.outcome, float) @ data.scalars / len(data.outcome)
        draws["scalar_coef"] = data.draw_scalar_coef(
            centre, sigma, coef, rng, self.family, self._offset
        )
        means = {"coef": mean * self.unit}
        means["scalar_coef"] = data.units.scalar_coef(centre, means["coef"].ravel())
        return Chains(
            {k: v[None] for k, v in draws.items()}, {}, means, {"coef": sd * self.unit}, 1
        )

    def _draw_jointly(
        self, found: Approximation, number: int, rng: np.random.Generator
    ) -> np.ndarray:
        cavity, mean = jax.device_get((ep.cavity(self._ep.state, self._placed), found.coef.mean))
        if self.model.adaptive:
            draws = draw_marginals(found, True, number, rng)
        else:
            draws = np.empty((number, *mean.shape), np.float32)
            sample_under_cavity(self.prior(), cavity, draws, rng)
        couple(draws, mean, cavity, self.data.images, float(self.solved.noise.variance), rng)
        return draws

    def _estimate(self, source: DrawsFrom, chains: Chains, method: str) -> Estimate:
        if "log_likelihood" in chains.draws:
            chains.stats["log_likelihood"] = chains.draws.pop("log_likelihood")
        z, q_value, details = self._tests()
        estimate = self.gather(source, chains, z=z, q_value=q_value)
        estimate.details |= details
        if self.family.is_normal:
            regression, rows = self.regression, self._split.tested
            observed = regression.outcome[rows]
            predicted = observed - self.data.units.outcome * (
                self.data.outcome[rows] - self._held_out
            )
            group = held_out.held_out_group(regression.subjects[rows], observed, predicted)
            estimate.groups[held_out.GROUP] = group
            held_out.revise(estimate, predicted)
        return estimate

    def _tests(self) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """Each location's z score, given what the fit believes of all others, and its q-value."""
        data, average = self.data, self.average
        cavity = jax.device_get(ep.cavity(self._ep.state, self._placed))
        z = np.asarray(cavity.mean / np.sqrt(cavity.variance), float)
        inclusion = np.asarray(self._by_ep.field.moments.inclusion, float).clip(0, 1)
        q_values, details = exceedance_q_values(self._by_ep), dict[str, Any](map_p_value={})
        outcome = (
            data.outcome
            if self.family.is_normal
            else self.family.scores(data.outcome, self._offset)
        )
        for term, images in enumerate(np.split(data.images, len(z), axis=1)):
            # In correlated images a null location's z holds its neighbours' signal, so only the
            # posterior can speak for it.
            if are_correlated(images, average):
                details["correlated_images"] = True
            else:
                tested = spatial_q_values(z[[term]], np.inf, self._z_noise[term], average)[0]
                q_values[term] = np.maximum(tested, bayesian_q_values(1 - inclusion[term]))
            overall = outcome_test(outcome, data.scalars, images, average)
            q_values[term] = q_values[term].clip(overall.gate)
            details["map_p_value"][self.regression.terms[term]] = overall.p_value
        return z, q_values, details

    @cached_property
    def _z_noise(self) -> list[np.ndarray]:
        """Each term's draws of it, for the pseudo-prior's outcome of covariance σ²I + vMMᵀ."""
        images, rows, rng = self.data.images, self.likelihood.rows, np.random.default_rng(0)
        error, prior = float(self.solved.noise.variance), self.solved.pseudo_prior.variance.mean()
        white = rng.normal(size=(NULL_MAPS, len(images)))
        if self._is_sketched:
            maps = rng.standard_normal((NULL_MAPS, images.shape[1]), np.float32)
            outcomes = error**0.5 * white + prior**0.5 * (maps @ images.T)
            fits = ridge_fits(outcomes, np.full(images.shape[1], prior), images, error)
            noise = np.concatenate([fit / prior for _, fit in fits])
        else:
            dual = white @ rows.vectors / np.sqrt(error + prior * rows.values) @ rows.vectors.T
            noise = dual.astype(np.float32) @ images
        return np.split(noise, len(self.unit), axis=1)

    def _draw_sigma(self, rng: np.random.Generator, number: int) -> np.ndarray:
        """Draw σ on a grid, with β integrated over EP's pseudo-prior."""
        data, rows, state = self.data, self.likelihood.rows, self.solved
        residual = (
            data.outcome - data.images @ np.asarray(state.pseudo_prior.mean, np.float32).ravel()
        )
        prior, (nodes, counts) = float(np.mean(state.pseudo_prior.variance)), eigenvalues(rows)
        penalty = np.atleast_1d(state.noise.variance / prior)
        values, vectors = spectrum_for(rows, data.images, residual, penalty)
        rotated = np.square(residual @ vectors)
        # If the images span every subject, what they leave is rounding.
        is_spanned = np.count_nonzero(values) >= rows.dof
        outside = 0 if is_spanned else max(residual @ residual - rotated.sum(), 0)

        def log_density(grid: np.ndarray) -> np.ndarray:
            variance = grid[:, None] ** 2
            deviance = (rotated / (variance + prior * values)).sum(axis=1) + outside / grid**2
            deviance += np.log1p(prior * nodes / variance) @ counts + 2 * rows.dof * np.log(grid)
            return np.log(grid / (1 + grid**2)) - deviance / 2

        coarse = np.geomspace(1e-4, 4, 200)
        density = log_density(coarse)
        likely = np.flatnonzero(density > density.max() - 15)
        low, high = coarse.take([likely[0] - 1, likely[-1] + 1], mode="clip")
        fine = np.geomspace(low, high, 600)
        return rng.choice(fine, number, p=special.softmax(log_density(fine)))


def fit_bytes(regression: Regression) -> float:
    """The most that a fit by EP adds to memory, as `benchmarks.scalar_scale` measures it."""
    images, is_grouped = regression.predictors, bool(regression.variation.random)
    subjects, entries = len(images), images[0].size
    compiler = 2e8 * runs_in_jax(regression.domain.size)
    needed = compiler + (1 + is_grouped) * copy_bytes(images, 4) + 8500.0 * entries
    if is_large((subjects, entries)):
        return needed + 4000.0 * entries + 24_000.0 * subjects
    return needed + (30.0 if subjects <= entries else 50.0) * subjects * min(subjects, entries)


@jit(numpy=True, few_calls=True)
def _fold_predictors(likelihood: Any, rows: Any, states: ep.State) -> jax.Array:
    def predictor(own: Any, state: ep.State) -> jax.Array:
        return likelihood._replace(rows=own).predictor(state.coef, state.noise)

    return each(predictor, rows, states, in_turn=False)
