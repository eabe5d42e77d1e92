"""Image-on-scalar regression on the host: from the user's data to the algorithms, and back."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from imagereg.components.noise import NoiseModel
from imagereg.data.formula.regression import Regression
from imagereg.inference.settings import stored_dtype
from imagereg.inference.trace import Arrays
from imagereg.locationwise.errors import Errors, standard_errors
from imagereg.locationwise.sample import Sample, as_run
from imagereg.models.stcar import ep
from imagereg.models.stcar.draws import Finish
from imagereg.models.stcar.image_on_scalar import gibbs as gibbs_image
from imagereg.models.stcar.image_on_scalar.likelihood import ImageOutcome
from imagereg.models.stcar.image_on_scalar.whole_maps import DenseGivenSparse, WholeMaps
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.program import ImageData, ImageUnits, Prior, image_on_scalar
from imagereg.models.stcar.ssvi import Subjects
from imagereg.models.stcar.tuning import Folds, Tuned
from imagereg.results.prediction import leverage
from imagereg.runtime.arrays import placed, to_device
from imagereg.runtime.messages import InputError

_FEWEST_DOF = 3
# The sd of the noise that tuning adds to the maps, against their own.
_SPLIT = 0.3
SPLIT_INFLATION = 1 + _SPLIT**2


class ImageOnScalar:
    """An image outcome. The intercept has a flat prior, unless it is the only term.

    It holds the least-squares fit. A subclass adds the noise model, the tuning and the tests.
    """

    sampler = gibbs_image.SAMPLER
    program = staticmethod(image_on_scalar)

    def __init__(self, regression: Regression, errors: str) -> None:
        self.regression, names = regression, regression.design.names
        if not names:
            raise InputError("The formula has no term to map.")
        self._flat = int(names[0] == "Intercept" and len(names) > 1)
        self.terms, self._shown = names[self._flat :], slice(self._flat, len(names))
        self._sample = sample = Sample.of(regression)
        self._dof = len(sample.design) - sample.columns
        covariance = self._fit_least_squares()

        # What is not shown is estimated by least squares, given the maps that are.
        shown = covariance[self._shown, self._shown]
        self._spread = np.sqrt(np.diag(shown))
        self._unscaled = shown / np.outer(self._spread, self._spread)
        cross = np.delete(covariance[:, self._shown], self._shown, axis=0)
        self._overlap = -np.linalg.solve(shown, cross.T).T
        contrasts = np.eye(sample.columns)[[*range(len(names)), *range(self._flat)]]
        contrasts[len(names) :, self._shown] = self._overlap[: self._flat]
        found = standard_errors(sample, contrasts, errors)
        self._errors = Errors(*(values[: len(names)] for values in found))
        self._intercept_sd = found.sd[len(names) :]
        # Each map's error, over what it would be with one variance and no gaps or repeats.
        plain = self._spread[:, None] * np.sqrt(self._variance)
        self._excess = np.divide(
            self._errors.sd[self._shown], plain, out=np.ones_like(plain), where=plain > 0
        )
        self.details: dict[str, Any] = {}

    def tune(self, inputs: Inputs, progress: bool) -> Tuned:
        """Choose the hyperparameters that are NaN, and settle `likelihood`. All is on the host."""
        raise NotImplementedError

    def placed(self, tree: Any, always: bool = False) -> Any:
        """In the current precision, and on the device if the domain is large or `always`."""
        return to_device(tree) if always else placed(tree, self.regression.domain.size)

    def evidence(self, state: ep.State, average: sparse.csr_array, summary: xr.Dataset) -> Arrays:
        """Each location's least-squares t score `z`, its q-value, and the noise's sd."""
        estimate, _, _, classical = self._errors
        t = np.divide(estimate, classical, out=np.zeros_like(estimate), where=classical > 0)
        return {"z": t, "noise_sd": np.sqrt(self._variance * (1 + self._sample.ratio))}

    def gibbs_data(self, prior: Prior, state: ep.State) -> ImageData:
        # The noise map was fitted to the residuals, so their scaled sum of squares is its dof.
        free = max(self._dof - self.details["subject_effect_rank"], 1)
        dof: Any = float(free * len(self._noise.sd))
        return ImageData(prior, self.likelihood, self._units, dof, dof)

    def from_approximation(
        self,
        draw: Callable[[int, np.random.Generator, Finish], np.ndarray],
        number: int,
        moments: Arrays,
        rng: np.random.Generator,
    ) -> tuple[Arrays, Arrays]:
        """Draws and moments in the user's units, with the intercept's map and σ added."""
        units, size = self._units, self.regression.domain.size
        mean, covariance, dense = self._complete(moments["mean"], moments["sd"] ** 2)
        dtype = stored_dtype(number * (self._flat + len(mean)) * size, moments["mean"].dtype)
        stored = ImageUnits(*(np.asarray(values, dtype) for values in units))
        draws = draw(number, rng, WholeMaps(dense, stored))[None]
        covariance *= units.coef[:, None] * units.coef
        passed_on = np.einsum("ia,abj,ib->ij", units.overlap, covariance, units.overlap)
        variance = np.r_[passed_on + units.intercept_sd**2, np.einsum("aaj->aj", covariance)]
        dof = self._dof * size
        sigma = units.sigma * np.sqrt(dof / rng.chisquare(dof, (1, number)))
        summaries = {"mean": units.maps(mean, 0, np), "sd": np.sqrt(variance)}
        return {"coef": draws, "sigma": sigma}, moments | summaries

    def log_likelihood(self, draws: Arrays) -> np.ndarray:
        """Each subject's, with the subject effects and the controls integrated out."""
        _, components, variances, _ = self._noise
        noise_map, exposures = self._noise.sd / self._units.sigma, self.subjects.exposures
        fitted = self._coef[self._shown]

        def precision(maps: np.ndarray) -> np.ndarray:
            whitened = maps / noise_map
            return (
                whitened - (whitened @ components.T * (variances / (1 + variances))) @ components
            ) / noise_map

        images = self.subjects.residuals * self._residual_unit
        weighted = precision(images)
        own = np.einsum("ij,ij->i", weighted, images)
        squares = np.empty((*draws["sigma"].shape, len(images)))
        for chain, coef in enumerate(draws["coef"][:, :, self._flat :]):
            gaps = (coef - fitted) / self._spread[:, None]
            cross = np.einsum("dti,it->di", np.tensordot(gaps, weighted.T, 1), exposures)
            inner = np.array([precision(maps) @ maps.T for maps in gaps])
            squares[chain] = (
                own - 2 * cross + np.einsum("it,dtu,iu->di", exposures, inner, exposures)
            )
        # A residual from the controls has 1 − h times the noise's variance; the error of
        # predicting the subject from the others has 1/(1 − h) times it.
        others = np.delete(self._sample.design, self._shown, axis=1)
        free = np.maximum(1 - leverage(others, others), 1e-8)
        variance = draws["sigma"][..., None] ** 2
        constant = np.log(2 * np.pi * noise_map**2).sum() + np.log1p(variances).sum()
        deviance = squares / (variance * free) + len(noise_map) * np.log(variance / free)
        return -(deviance + constant) / 2

    def groups(self, mean: np.ndarray) -> dict[str, xr.Dataset]:
        """The controls' maps, which prediction needs."""
        controls = self._adjustment(mean[self._flat :])[self._flat :]
        names = {"control": np.array(self.regression.controls.names, str)}
        return {"adjustment": xr.Dataset({"mean": (("control", "location"), controls)}, names)}

    def _fit_least_squares(self) -> np.ndarray:
        """Keep the maps and the residuals over their sd, and return the typical (XᵀX)⁻¹."""
        sample, size = self._sample, self.regression.domain.size
        self._coef, self._variance = np.empty((sample.columns, size)), np.empty(size)
        self._residuals = np.empty(sample.images.shape, np.float32)
        covariance = np.zeros((sample.columns, sample.columns))
        for fit in sample.fits():
            self._coef[:, fit.where], self._variance[fit.where] = fit.coef, fit.variance
            norms = np.maximum(np.sqrt(self._variance[fit.where] * np.maximum(fit.dof, 1)), 1e-300)
            np.multiply(fit.residuals, np.sqrt(self._dof) / norms, out=fit.residuals)
            self._residuals[:, as_run(fit.where)] = fit.residuals
            covariance += (fit.root @ fit.root.mT).mean(axis=0) * len(fit.where) / size
        if self._dof < _FEWEST_DOF or self._variance.mean() <= 1e-20 * np.square(self._coef).mean():
            raise InputError(
                f"{len(sample.design)} subjects and {sample.columns} terms leave too little "
                "residual variation to learn the noise from. Remove terms, or add subjects."
            )
        return covariance

    def _standardise(
        self, noise: NoiseModel, unit: np.ndarray, error: np.ndarray, variances: np.ndarray
    ) -> None:
        """Set up the algorithms' data, with the maps in multiples of `unit`.

        `noise` is in the images' units, and `error` is the white noise in each map.
        """
        self._noise, typical = noise, np.sqrt(np.mean(noise.sd**2))
        self.unit = np.median(unit, axis=1, keepdims=True)
        estimate = self._coef[self._shown] / unit
        arrays: Any = (self._unscaled, error / unit, noise.components, variances, 1.0, estimate)
        self.likelihood = ImageOutcome(estimate, *arrays)
        intercept = self._adjustment(np.zeros_like(estimate))[: self._flat]
        overlap = self._overlap[: self._flat]
        self._units = ImageUnits(unit, typical, intercept, overlap, self._intercept_sd)
        self.details["subject_effect_rank"] = int(np.sum(noise.variances > 0))
        self._residual_unit = (unit / self._spread[:, None]).mean(axis=0)
        del self._residuals

    @cached_property
    def subjects(self) -> Subjects:
        """Each subject's part in the likelihood, which only SSVI and Gibbs need."""
        # Rows whose cross-product is that of the likelihood. They are the exposures themselves,
        # less the controls, unless there are gaps or repeated visits.
        design = self._sample.design
        others = np.linalg.qr(np.delete(design, self._shown, axis=1))[0]
        exposures = design[:, self._shown] - others @ (others.T @ design[:, self._shown])
        exposures *= self._spread
        own, wanted = (
            np.linalg.cholesky(gram)
            for gram in (exposures.T @ exposures, np.linalg.inv(self._unscaled))
        )
        exposures = exposures @ np.linalg.solve(own.T, wanted.T)
        basis, shape = np.linalg.qr(exposures)[0], self._sample.images.shape
        residuals, unit = (
            np.empty(shape, np.float32),
            np.broadcast_to(self._residual_unit, shape[1]),
        )
        for fit in self._sample.fits():
            lift = np.sqrt(self._dof / np.maximum(fit.dof, 1)) / unit[fit.where]
            residuals[:, fit.where] = (fit.residuals - basis @ (basis.T @ fit.residuals)) * lift
        return Subjects(exposures, residuals)

    def _complete(
        self, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, DenseGivenSparse | None]:
        """From the sparse part's moments, the whole maps' and the law of what they add to it.

        The covariance is over (term, term, location).
        """
        return mean, np.eye(len(mean))[..., None] * variance, None

    def _adjustment(self, exposures: np.ndarray) -> np.ndarray:
        """Least squares for the intercept and the controls, given the exposures' maps."""
        fitted = np.delete(self._coef, self._shown, axis=0)
        return fitted + self._overlap @ (self._coef[self._shown] - exposures)


def noise_maps(
    covariance: Any, whitened: np.ndarray, number: int, rng: np.random.Generator
) -> np.ndarray:
    """Mix (probe, location) noise images into draws of maps with this (term, term) covariance."""
    terms, root = len(covariance), np.linalg.cholesky(covariance)
    left, _, right = np.linalg.svd(rng.normal(size=(number * terms, len(whitened))), False)
    mixing = root @ (left @ right).reshape(number, terms, -1)
    mixing *= np.linalg.norm(root, axis=1)[:, None] / np.linalg.norm(mixing, axis=-1, keepdims=True)
    return mixing @ whitened


def split_maps(estimate: np.ndarray, noise: np.ndarray) -> Folds:
    """Split the maps into independent b + c·e and b − e/c, for each e and its negative."""
    both = np.r_[noise, -noise]
    return {"estimate": estimate + _SPLIT * both, "held_out": estimate - both / _SPLIT}
