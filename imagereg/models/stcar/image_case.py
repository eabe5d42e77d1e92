"""Image-on-scalar regression on the host: from the user's data to the algorithms, and back."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import sparse, stats

from imagereg.data.regression import Regression
from imagereg.evidence.least_squares import least_squares, residual_images
from imagereg.evidence.multiple_testing import benjamini_hochberg
from imagereg.inference.settings import to_device
from imagereg.inference.trace import Arrays
from imagereg.messages import InputError
from imagereg.models.stcar import ep, gibbs_image
from imagereg.models.stcar.discovery import NULL_MAPS, association_p_value, spatial_q_values
from imagereg.models.stcar.image_outcome import ImageOutcome, fit_noise, residual_contrasts
from imagereg.models.stcar.problem import Problem
from imagereg.models.stcar.program import ImageData, ImageUnits, Prior, image_on_scalar
from imagereg.models.stcar.ssvi import Subjects
from imagereg.models.stcar.tuning import Tuned, score, tune
from imagereg.results.prediction import leverage

_CONTRASTS = 1024
_FEWEST_DOF = 3
# The sd of the noise that tuning adds to the maps, against their own.
_SPLIT = 0.3
# Below this, a measured inflation is within its own error of 1.
_CLEAR_INFLATION = 1.5
_LARGE = 20_000


class ImageCase:
    """An image outcome. The intercept has a flat prior, unless it is the only term."""

    sampler = gibbs_image.SAMPLER
    program = staticmethod(image_on_scalar)

    def __init__(self, regression: Regression) -> None:
        self.regression, names = regression, regression.design.names
        if not names:
            raise InputError("The formula has no term to map.")
        self._flat = int(names[0] == "Intercept" and len(names) > 1)
        self.terms = names[self._flat :]
        self._design = np.c_[regression.design.values, regression.controls.values]
        self._shown = shown = slice(self._flat, len(names))
        self._fit = fit = least_squares(self._design, regression.outcome)
        if fit.dof < _FEWEST_DOF or fit.variance.mean() <= 1e-20 * np.square(fit.coef).mean():
            raise InputError(
                f"{len(self._design)} subjects and {self._design.shape[1]} terms leave too little "
                "residual variation to learn the noise from. Remove terms, or add subjects."
            )
        self._scale = scale = float(np.sqrt(fit.variance.mean()))
        residuals = residual_images(self._design, regression.outcome, fit.coef, scale=scale)
        self._contrasts = residual_contrasts(
            self._design, residuals, _CONTRASTS, np.random.default_rng(0)
        )
        self._noise = noise = fit_noise(self._contrasts, fit.variance / scale**2, fit.dof)

        typical, errors = np.sqrt(np.mean(noise.sd**2)), np.sqrt(np.diag(fit.unscaled)[shown])
        self.unit = scale * typical * errors[:, None]
        estimate = fit.coef[shown] / self.unit
        unscaled = fit.unscaled[shown, shown] / np.outer(errors, errors)
        arrays: Any = (estimate, unscaled, noise.sd / typical, *noise[1:3], 1.0, estimate)
        self.likelihood = ImageOutcome(*arrays)

        self._others = np.delete(self._design, shown, axis=1)
        self._overlap = np.linalg.pinv(self._others) @ self._design[:, shown]
        exposures = (self._design[:, shown] - self._others @ self._overlap) * errors
        residuals /= typical
        residuals += exposures.astype(np.float32) @ estimate.astype(np.float32)
        self.subjects = Subjects(exposures, residuals)
        self.details: dict[str, Any] = {"subject_effect_rank": int(np.sum(noise.variances > 0))}
        others_error = np.sqrt(np.diag(np.linalg.inv(self._others.T @ self._others)))
        self._units = ImageUnits(
            self.unit,
            scale * typical,
            self._adjustment(np.zeros_like(estimate))[: self._flat],
            self._overlap[: self._flat],
            others_error[: self._flat, None] * np.sqrt(fit.variance),
        )

    def tune(self, problem: Problem, progress: bool) -> Tuned:
        """Tune on real noise. If it moves the fit more than white noise, inflate and retune."""
        rng, noise = np.random.default_rng(0), self._noise
        pairs = 1 if self.likelihood.estimate.size > _LARGE else 3
        real = self._noise_maps(noise.probes / noise.sd, pairs, rng)
        tuned = tune(problem, self._folds(real), progress)

        white = self._noise_maps(rng.normal(size=noise.probes.shape), pairs, rng)
        inflation = self._response(problem, tuned, real) / self._response(problem, tuned, white)
        if inflation > _CLEAR_INFLATION:
            self.likelihood = self.likelihood._replace(inflation=inflation)
            start = tuned.point + np.log(inflation) / 2 * np.array([0, 1, 0, 0])
            inflated = problem._replace(likelihood=to_device(self.likelihood))
            # Smooth noise has few degrees of freedom, so one draw of it is a poor judge.
            real = self._noise_maps(noise.probes / noise.sd, max(pairs, 2), rng)
            tuned = tune(inflated, self._folds(real), progress, start)
        self.details["noise_inflation"] = float(self.likelihood.inflation)
        return tuned

    def gibbs_data(self, prior: Prior, state: ep.State) -> ImageData:
        # The noise map was fitted to the residuals, so their scaled sum of squares is its dof.
        dof: Any = float(
            (self._fit.dof - self.details["subject_effect_rank"]) * len(self._noise.sd)
        )
        return ImageData(prior, self.likelihood, self._units, dof, dof)

    def evidence(self, problem: Problem, state: ep.State, average: sparse.csr_array) -> Arrays:
        """Each location's least-squares t score and q-value, and the noise's sd."""
        fit = self._fit
        errors = fit.standard_error[: self._shown.stop]
        t = np.divide(fit.coef[: len(errors)], errors, out=np.zeros_like(errors), where=errors > 0)
        q_values = benjamini_hochberg(2 * stats.t.sf(np.abs(t), fit.dof))
        q_values[self._shown] = spatial_q_values(
            t[self._shown], fit.dof, self._contrasts[:NULL_MAPS], average
        )
        for column in range(self._flat, len(t)):
            values, others = self._design[:, column], np.delete(self._design, column, axis=1)
            overall = association_p_value(values, others, np.asarray(self.subjects.images), average)
            q_values[column] = q_values[column].clip(overall)
        return {"z": t, "q_value": q_values, "noise_sd": np.sqrt(fit.variance)}

    def from_approximation(
        self, coef: np.ndarray, moments: Arrays, state: ep.State, rng: np.random.Generator
    ) -> tuple[Arrays, Arrays]:
        """Draws and moments in the user's units, with the intercept's map and σ added."""
        units, number = self._units, coef.shape[1]
        draws = np.empty((1, number, self._flat + len(self.terms), coef.shape[-1]), coef.dtype)
        for k in range(number):
            draws[0, k] = units.maps(coef[0, k], rng.normal(size=units.intercept.shape), np)
        sd = self.unit * moments["sd"]
        sd = np.r_[np.sqrt(units.overlap**2 @ sd**2 + units.intercept_sd**2), sd]
        dof = self._fit.dof * coef.shape[-1]
        sigma = units.sigma * np.sqrt(dof / rng.chisquare(dof, (1, number)))
        return {"coef": draws, "sigma": sigma}, moments | {
            "mean": units.maps(moments["mean"], 0, np),
            "sd": sd,
        }

    def log_likelihood(self, draws: Arrays) -> np.ndarray:
        """Each subject's, with the subject effects and the controls integrated out."""
        likelihood, (exposures, images) = self.likelihood, map(np.asarray, self.subjects)
        components, variances = self._noise.components, self._noise.variances
        noise_map = np.asarray(likelihood.noise_map)

        def precision(maps: np.ndarray) -> np.ndarray:
            whitened = maps / noise_map
            return (
                whitened - (whitened @ components.T * (variances / (1 + variances))) @ components
            ) / noise_map

        weighted = precision(images)
        own = np.einsum("ij,ij->i", weighted, images)
        squares = np.empty((*draws["sigma"].shape, len(images)))
        for chain, coef in enumerate(draws["coef"][:, :, self._flat :] / self.unit):
            cross = np.einsum("dti,it->di", np.tensordot(coef, weighted.T, 1), exposures)
            inner = np.array([precision(maps) @ maps.T for maps in coef])
            squares[chain] = (
                own - 2 * cross + np.einsum("it,dtu,iu->di", exposures, inner, exposures)
            )
        # A residual from the controls has 1 − h times the noise's variance; the error of
        # predicting the subject from the others has 1/(1 − h) times it.
        free = np.maximum(1 - leverage(self._others, self._others), 1e-8)
        variance = draws["sigma"][..., None] ** 2
        constant = np.log(2 * np.pi * noise_map**2).sum() + np.log1p(variances).sum()
        deviance = squares * self._units.sigma**2 / (variance * free) + len(noise_map) * np.log(
            variance / free
        )
        return -(deviance + constant) / 2

    def groups(self, mean: np.ndarray) -> dict[str, xr.Dataset]:
        """The controls' maps, which prediction needs."""
        controls = self._adjustment(mean[self._flat :])[self._flat :]
        names = {"control": np.array(self.regression.controls.names, str)}
        return {"adjustment": xr.Dataset({"mean": (("control", "location"), controls)}, names)}

    def _adjustment(self, exposures: np.ndarray) -> np.ndarray:
        """Least squares for the intercept and the controls, given the exposures' maps."""
        fitted = np.delete(self._fit.coef, self._shown, axis=0)
        return fitted + self._overlap @ (self._fit.coef[self._shown] - exposures)

    def _noise_maps(
        self, whitened: np.ndarray, number: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Mix (probe, location) noise images into draws of the least-squares maps' error."""
        normal = rng.normal(size=(number * len(self.terms), len(whitened)))
        left, _, right = np.linalg.svd(normal, full_matrices=False)
        mixing = (left @ right).reshape(number, len(self.terms), -1)
        mixing = np.linalg.cholesky(self.likelihood.unscaled) @ mixing
        mixing /= np.linalg.norm(mixing, axis=-1, keepdims=True)
        return mixing @ whitened * self.likelihood.noise_map

    def _folds(self, noise: np.ndarray) -> dict[str, Any]:
        """Split the maps into independent b + c·e and b − e/c, for each e and its negative."""
        both, estimate = np.r_[noise, -noise], self.likelihood.estimate
        unscaled = np.tile(self.likelihood.unscaled * (1 + _SPLIT**2), (len(both), 1, 1))
        return to_device(
            {
                "estimate": estimate + _SPLIT * both,
                "held_out": estimate - both / _SPLIT,
                "unscaled": unscaled,
            }
        )

    def _response(self, problem: Problem, tuned: Tuned, noise: np.ndarray) -> float:
        """The variance that this noise causes in the fitted maps, up to a constant."""
        start = jax.tree.map(
            lambda leaf: np.repeat(np.mean(leaf, 0)[None], len(leaf), 0),
            jax.device_get(tuned.states),
        )
        candidate = jax.tree.map(lambda value: value[None], tuned.hyper)
        _, fitted = score(problem, self._folds(noise), candidate, start, 100)
        plus, minus = np.split(np.asarray(fitted.coef, float)[0] / self.likelihood.noise_map, 2)
        return max(float(np.sum((plus - minus) ** 2)), 1e-30)
