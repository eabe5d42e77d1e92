"""Scalar-on-image regression on the host: from the user's data to the algorithms, and back."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import sparse, special

from imagereg.data.regression import Regression
from imagereg.evidence.folds import held_out_rows
from imagereg.evidence.multiple_testing import bayesian_q_values
from imagereg.evidence.whole_map import outcome_test
from imagereg.inference.settings import to_device
from imagereg.inference.standardise import standardise
from imagereg.inference.trace import Arrays
from imagereg.messages import InputError
from imagereg.models.stcar import ep, gibbs_scalar
from imagereg.models.stcar.calibration import fit_curve
from imagereg.models.stcar.discovery import (
    NULL_MAPS,
    are_correlated,
    posterior_q_values,
    spatial_q_values,
)
from imagereg.models.stcar.problem import Problem
from imagereg.models.stcar.program import Prior, ScalarData, scalar_on_image
from imagereg.models.stcar.scalar_outcome import reduce_scalar_outcome
from imagereg.models.stcar.tuning import Tuned, tune

_FOLDS = 5
# Once this many subjects have been held out, further folds change the choice little.
_ENOUGH_HELD_OUT = 1000


class ScalarCase:
    """A scalar outcome, Gaussian or binary."""

    sampler = gibbs_scalar.SAMPLER
    program = staticmethod(scalar_on_image)
    subjects = None

    def __init__(self, regression: Regression, binary: bool, calibrate: bool) -> None:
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

    def tune(self, problem: Problem, progress: bool) -> Tuned:
        """Tune by cross-validation, and keep what the held-out predictions show."""
        folds = to_device(self._folds)
        tuned = tune(problem, folds, progress)
        if self.binary:
            return tuned
        predictors = np.asarray(_fold_predictors(problem.likelihood, folds["rows"], tuned.states))
        rows = np.concatenate(self._held_out)
        standard = np.concatenate(
            [own[held] for own, held in zip(predictors, self._held_out, strict=True)]
        )
        outcome = self.regression.outcome[rows]
        predicted = outcome + self._data.units.outcome * (standard - self._data.outcome[rows])
        if self.calibrate and (curve := fit_curve(predicted, outcome)):
            self.details["calibration"], predicted = curve._asdict(), curve(predicted)
            self.regression.notes.say(
                f"In held-out subjects, {self.regression.outcome_name} is not linear in the "
                "model's predictor, so predictions follow a fitted monotone curve. The maps are "
                "those of the linear model. calibrate=False turns this off."
            )
        self.details["held_out_rmse"] = float(np.sqrt(np.mean((outcome - predicted) ** 2)))
        return tuned

    def gibbs_data(self, prior: Prior, state: ep.State) -> ScalarData:
        rows = self.likelihood.rows._replace(
            scalars=self._data.scalars / np.sqrt(len(self._data.outcome))
        )
        return ScalarData(
            prior, self.likelihood._replace(rows=rows), self._data.units, state.noise.variance
        )

    def evidence(self, problem: Problem, state: ep.State, average: sparse.csr_array) -> Arrays:
        """Each location's z score, given what the fit believes of all others, and its q-value."""
        rng, data = np.random.default_rng(0), self._data
        cavity = jax.device_get(ep.cavity(state, problem))
        z = np.asarray(cavity.mean / np.sqrt(cavity.variance), float)
        white = rng.normal(size=(NULL_MAPS, len(data.outcome))) @ self.likelihood.rows.vectors
        dual = white * np.sqrt(self._precision(state)) @ self.likelihood.rows.vectors.T
        noise = np.split(dual.astype(np.float32) @ data.images, len(z), axis=1)
        approximation = jax.device_get(ep.approximation(state, problem))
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
            overall = outcome_test(data.outcome, data.scalars, images, average)
            q_values[term] = q_values[term].clip(overall.gate)
            self.details.setdefault("map_p_value", {})[self.terms[term]] = overall.p_value
        return {"z": z, "q_value": q_values}

    def from_approximation(
        self, coef: np.ndarray, moments: Arrays, state: ep.State, rng: np.random.Generator
    ) -> tuple[Arrays, Arrays]:
        """Draws and moments in the user's units, with those of σ and γ added."""
        data, rows, units = self._data, self.likelihood.rows, self._data.units
        number, subjects = coef.shape[1], len(data.outcome)
        coef *= self.unit
        moments = moments | {name: moments[name] * self.unit for name in ("mean", "sd")}
        sd = (
            np.full(number, np.sqrt(state.noise.variance))
            if self.binary
            else self._draw_sigma(state, rng, number)
        )
        gamma = np.asarray(state.noise.outcome, float) @ data.scalars / subjects
        moments["scalar_mean"] = units.scalar_coef(gamma, moments["mean"].ravel())

        # The maps' uncertainty reaches γ through their covariance, which independent draws lack.
        overlap = units.overlap * np.repeat(self.unit, self.regression.domain.size)
        shared = float(np.mean(state.sites.variance))
        seen = (data.images @ overlap.T.astype(np.float32)).T @ rows.vectors
        covariance = shared * (
            overlap @ overlap.T - shared * seen * self._precision(state) @ seen.T
        )
        values, vectors = np.linalg.eigh(covariance)
        first, second = rng.normal(size=(2, number, len(gamma)))
        error = (first * np.sqrt(values.clip(0))) @ vectors.T
        error += units.outcome * sd[:, None] / np.sqrt(subjects) * second @ units.rotation.T
        draws = {"coef": coef, "scalar_coef": (moments["scalar_mean"] + error)[None]}
        return draws | ({} if self.binary else {"sigma": units.outcome * sd[None]}), moments

    def log_likelihood(self, draws: Arrays) -> np.ndarray:
        return draws.pop("log_likelihood")

    def groups(self, mean: np.ndarray) -> dict[str, xr.Dataset]:
        return {}

    def _precision(self, state: ep.State) -> np.ndarray:
        """(σ²I + MDMᵀ)⁻¹ in the eigenbasis, where D holds the sites' variance."""
        shared = float(np.mean(state.sites.variance))
        return 1 / (float(state.noise.variance) + shared * np.asarray(self.likelihood.rows.values))

    def _draw_sigma(self, state: ep.State, rng: np.random.Generator, number: int) -> np.ndarray:
        """Draw σ on a grid, with β integrated over EP's sites."""
        data, rows = self._data, self.likelihood.rows
        residual = data.outcome - data.images @ np.asarray(state.sites.mean, np.float32).ravel()
        rotated = np.square(residual @ np.asarray(rows.vectors))
        outside = max(residual @ residual - rotated.sum(), 0)
        imaged = float(np.mean(state.sites.variance)) * np.asarray(rows.values)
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


@jax.jit
def _fold_predictors(likelihood: Any, rows: Any, states: ep.State) -> jax.Array:
    return jax.vmap(lambda own, s: likelihood._replace(rows=own).predictor(s.coef, s.noise))(
        rows, states
    )
