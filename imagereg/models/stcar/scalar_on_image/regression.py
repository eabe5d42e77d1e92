"""Scalar-on-image regression on the host: from the user's data to the algorithms, and back."""

from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import sparse, special

from imagereg.components.folds import held_out_rows
from imagereg.components.linear_data import linear_data
from imagereg.components.ridge import Spectrum
from imagereg.components.scaling import standardise
from imagereg.components.single_effects import SingleEffects
from imagereg.data.formula.regression import Regression
from imagereg.inference.settings import stored_dtype
from imagereg.inference.trace import Arrays
from imagereg.locationwise.localisation import locate
from imagereg.locationwise.multiple_testing import bayesian_q_values
from imagereg.locationwise.whole_map import outcome_test
from imagereg.models.stcar import ep
from imagereg.models.stcar.discovery import (
    NULL_MAPS,
    are_correlated,
    posterior_q_values,
    spatial_q_values,
)
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.program import Prior, ScalarData, scalar_on_image
from imagereg.models.stcar.scalar_on_image import gibbs as gibbs_scalar
from imagereg.models.stcar.scalar_on_image.calibration import calibrate
from imagereg.models.stcar.scalar_on_image.likelihood import reduce_scalar_outcome
from imagereg.models.stcar.scalar_on_image.stack import NAMES, Stack, build_stack
from imagereg.models.stcar.tuning import Limits, Tuned, tune
from imagereg.results import sets
from imagereg.results.maps import sd_of_draws
from imagereg.runtime.arrays import placed, to_device
from imagereg.runtime.batching import each
from imagereg.runtime.compiling import jit
from imagereg.runtime.devices import precision
from imagereg.runtime.limits import release_memory
from imagereg.runtime.messages import InputError
from imagereg.spatial.graph import neighbour_weights
from imagereg.spatial.patches import build_patches

_FOLDS = 5
# Once this many subjects have been held out, further folds change the choice little.
_ENOUGH_HELD_OUT = 1000
_LARGE = 2**22


class ScalarOnImage:
    """A scalar outcome, Gaussian or binary."""

    sampler = gibbs_scalar.SAMPLER
    program = staticmethod(scalar_on_image)
    subjects = None

    def __init__(
        self, regression: Regression, binary: bool, calibrate: bool, stack: bool = False
    ) -> None:
        subjects, scalars = regression.design.values.shape
        if subjects < scalars + 2 * _FOLDS:
            raise InputError(
                f"STCAR tunes itself on held-out subjects, and needs at least "
                f"{scalars + 2 * _FOLDS} with {scalars} scalar terms. The study has {subjects}."
            )
        self.regression, self.binary, self.calibrate = regression, binary, calibrate and not binary
        self.terms = regression.predictor_names
        self._data = standardise(regression, binary=binary)
        self.unit = self._data.units.coef
        # The folds are the same for every seed, and so is the posterior that they define.
        rng, strata = np.random.default_rng(0), regression.outcome if binary else None
        number = min(_FOLDS, -(-_ENOUGH_HELD_OUT * _FOLDS // subjects))
        self._held_out = held_out_rows(subjects, _FOLDS, rng, strata=strata)[:number]
        self.likelihood, folds = reduce_scalar_outcome(
            self._data, len(self.terms), binary, self._held_out
        )
        self._folds = {"rows": jax.tree.map(lambda *arrays: np.stack(arrays), *folds)}
        self.details: dict[str, Any] = {}
        self._stacks, self._stack = stack, Stack(np.ones(1), [], np.zeros(0))
        self._groups: dict[str, xr.Dataset] = {}
        self._disputed = np.zeros((len(self.terms), regression.domain.size), bool)

    @precision("float32")
    def tune(self, inputs: Inputs, progress: bool) -> Tuned:
        """Tune by cross-validation, and keep what the held-out predictions show."""
        release_memory()
        inputs, folds = placed((inputs, self._folds), self.regression.domain.size)
        # A gain of less than 1 in the held-out log likelihood is as likely to be noise.
        tuned = tune(inputs, folds, progress, limits=Limits(gain=2 / sum(map(len, self._held_out))))
        predictors = np.asarray(_fold_predictors(inputs.likelihood, folds["rows"], tuned.states))
        data = self._data
        split = linear_data(data.outcome, data.scalars, data.images, self._held_out)
        own = predictors.T[split.training[:, 1:] == 0].astype(float)
        self._stack = self._stack._replace(held_out=own)
        release_memory()
        if self._stacks:
            patches = build_patches(neighbour_weights(self.regression.domain))
            effects, rows = SingleEffects(split, patches), self.likelihood.rows
            known = Spectrum(np.asarray(rows.values, float), np.asarray(rows.vectors, float))
            self._stack = build_stack(own, effects, data.scalars, known, self.binary)
            self.details["stacking_weights"] = dict(zip(NAMES, self._stack.weights, strict=True))
            self._groups[sets.GROUP] = sets.effects_group(
                locate(effects), self.regression.domain.size
            )
        if not self.binary:
            errors = data.units.outcome * (data.outcome[split.tested] - self._stack.held_out)
            linear = self.regression.outcome[split.tested] - errors
            details, groups = calibrate(self.regression, split.tested, linear, self.calibrate)
            self.details, self._groups = self.details | details, self._groups | groups
        return tuned

    def placed(self, inputs: Inputs, always: bool = False) -> Inputs:
        """In the current precision, and on the device if the domain is large or `always`.

        Large images stay in single precision, which is all that they have on the host.
        """
        given: Any = inputs.likelihood
        place: Any = to_device if always else partial(placed, locations=self.regression.domain.size)
        if given.images.size <= _LARGE:
            return place(inputs)
        rest = place(inputs._replace(likelihood=given._replace(images=None)))
        with precision("float32"):
            return rest._replace(likelihood=rest.likelihood._replace(images=place(given.images)))

    @property
    def own_share(self) -> float:
        """ST-CAR's weight in the stack."""
        return float(self._stack.weights[0])

    def gibbs_data(self, prior: Prior, state: ep.State) -> ScalarData:
        rows = self.likelihood.rows._replace(
            scalars=self._data.scalars / np.sqrt(len(self._data.outcome))
        )
        return ScalarData(
            prior, self.likelihood._replace(rows=rows), self._data.units, state.noise.variance
        )

    def evidence(self, inputs: Inputs, state: ep.State, average: sparse.csr_array) -> Arrays:
        """Each location's z score, given what the fit believes of all others, and its q-value."""
        rng, data = np.random.default_rng(0), self._data
        cavity = jax.device_get(ep.cavity(state, inputs))
        z = np.asarray(cavity.mean / np.sqrt(cavity.variance), float)
        white = rng.normal(size=(NULL_MAPS, len(data.outcome))) @ self.likelihood.rows.vectors
        dual = white * np.sqrt(self._precision(state)) @ self.likelihood.rows.vectors.T
        noise = np.split(dual.astype(np.float32) @ data.images, len(z), axis=1)
        approximation = jax.device_get(ep.approximation(state, inputs))
        inclusion = np.asarray(approximation.field.moments.inclusion, float).clip(0, 1)
        q_values = posterior_q_values(approximation)
        for term, images in enumerate(np.split(data.images, len(z), axis=1)):
            # In correlated images a null location's z holds its neighbours' signal, so only the
            # posterior can speak for it.
            if are_correlated(images, average):
                self.details["correlated_images"] = True
            else:
                tested = spatial_q_values(z[[term]], np.inf, noise[term], average)[0]
                q_values[term] = np.maximum(tested, bayesian_q_values(1 - inclusion[term]))
            q_values[term, self._disputed[term]] = 1
            overall = outcome_test(data.outcome, data.scalars, images, average)
            q_values[term] = q_values[term].clip(overall.gate)
            self.details.setdefault("map_p_value", {})[self.terms[term]] = overall.p_value
        return {"z": z, "q_value": q_values}

    def from_approximation(
        self, coef: np.ndarray, moments: Arrays, state: ep.State, rng: np.random.Generator
    ) -> tuple[Arrays, Arrays]:
        """Draws and moments in the user's units, with the stack's, and with σ and γ added.

        Only the first `own_share` of the draws are kept. The stack's members make the others.
        """
        data, units, (weights, members, _) = self._data, self._data.units, self._stack
        number, subjects = coef.shape[1], len(data.outcome)
        sd = (
            np.full(number, np.sqrt(state.noise.variance))
            if self.binary
            else self._draw_sigma(state, rng, number)
        )
        centre = np.asarray(state.noise.outcome, float) @ data.scalars / subjects
        gamma, mean, own = np.tile(centre, (number, 1)), moments["mean"], moments["mean"]
        if weights[0] < 1:
            mean, centre = weights[0] * mean, weights[0] * centre
            source = np.searchsorted(np.cumsum(weights), (np.arange(number) + 0.5) / number)
            for k, member in enumerate(members, 1):
                mean = mean + weights[k] * member.mean.reshape(mean.shape)
                centre = centre + weights[k] * member.gamma
                if count := int((rows := source == k).sum()):
                    coef[0, rows] = member.draw(rng, count).reshape(count, *mean.shape)
                    gamma[rows] = member.gamma
                    if not self.binary:
                        dof = float(self.likelihood.rows.dof)
                        sd[rows] = np.sqrt(member.noise * dof / rng.chisquare(dof, count))
            order = rng.permutation(number)
            coef, gamma, sd = coef[:, order], gamma[order], sd[order]
            moments = moments | {"mean": mean, "sd": sd_of_draws(coef[0])}
            # ST-CAR's discoveries must lie on the same side of zero as the stack's 95% interval.
            self._disputed = np.mean(coef[0] * np.sign(own, dtype=np.float32) > 0, axis=0) < 0.975
        coef = coef.astype(stored_dtype(coef.size, own.dtype), copy=False)
        coef *= self.unit.astype(coef.dtype)
        moments = moments | {name: moments[name] * self.unit for name in ("mean", "sd")}
        moments["scalar_mean"] = units.scalar_coef(centre, moments["mean"].ravel())
        # γ is independent of the maps, as XᵀM = 0. The user's scalar coefficients are not, and
        # must move with each draw for its predictions to be those of the model.
        gamma += sd[:, None] / np.sqrt(subjects) * rng.normal(size=gamma.shape)
        scalar_coef = np.array([*map(units.scalar_coef, gamma, coef[0].reshape(number, -1))])
        draws = {"coef": coef, "scalar_coef": scalar_coef[None]}
        return draws | ({} if self.binary else {"sigma": units.outcome * sd[None]}), moments

    def log_likelihood(self, draws: Arrays) -> np.ndarray:
        return draws.pop("log_likelihood")

    def groups(self, mean: np.ndarray) -> dict[str, xr.Dataset]:
        return self._groups

    def _precision(self, state: ep.State) -> np.ndarray:
        """(σ²I + MDMᵀ)⁻¹ in the eigenbasis, where D holds the pseudo-prior's variance."""
        shared = float(np.mean(state.pseudo_prior.variance))
        return 1 / (float(state.noise.variance) + shared * np.asarray(self.likelihood.rows.values))

    def _draw_sigma(self, state: ep.State, rng: np.random.Generator, number: int) -> np.ndarray:
        """Draw σ on a grid, with β integrated over EP's pseudo-prior."""
        data, rows = self._data, self.likelihood.rows
        residual = (
            data.outcome - data.images @ np.asarray(state.pseudo_prior.mean, np.float32).ravel()
        )
        rotated = np.square(residual @ np.asarray(rows.vectors))
        outside = max(residual @ residual - rotated.sum(), 0)
        imaged = float(np.mean(state.pseudo_prior.variance)) * np.asarray(rows.values)
        unseen = float(rows.dof) - len(rotated)

        def log_density(grid: np.ndarray) -> np.ndarray:
            variance = grid[:, None] ** 2 + imaged
            deviance = (rotated / variance + np.log(variance)).sum(axis=1)
            deviance += 2 * unseen * np.log(grid) + (outside / grid**2 if unseen > 0 else 0)
            return np.log(grid / (1 + grid**2)) - deviance / 2

        coarse = np.geomspace(1e-4, 4, 200)
        values = log_density(coarse)
        likely = np.flatnonzero(values > values.max() - 15)
        low, high = coarse.take([likely[0] - 1, likely[-1] + 1], mode="clip")
        fine = np.geomspace(low, high, 600)
        return rng.choice(fine, number, p=special.softmax(log_density(fine)))


@jit(numpy=True, few_calls=True)
def _fold_predictors(likelihood: Any, rows: Any, states: ep.State) -> jax.Array:
    def predictor(own: Any, state: ep.State) -> jax.Array:
        return likelihood._replace(rows=own).predictor(state.coef, state.noise)

    return each(predictor, rows, states, in_turn=False)
