"""An image outcome under the paper's prior, in which a map is sparse alone."""

import jax
import numpy as np
import xarray as xr
from scipy import sparse

from imagereg.components.noise import fit_noise, residual_contrasts
from imagereg.data.formula.regression import Regression
from imagereg.inference.trace import Arrays
from imagereg.locationwise.multiple_testing import benjamini_hochberg
from imagereg.models.stcar import ep
from imagereg.models.stcar.discovery import NULL_MAPS, spatial_q_values
from imagereg.models.stcar.image_on_scalar.regression import (
    SPLIT_INFLATION,
    ImageOnScalar,
    noise_maps,
    split_maps,
)
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.tuning import Folds, Tuned, score, tune
from imagereg.runtime.devices import precision

_CONTRASTS = 1024
# Below this, a measured inflation is within its own error of 1.
_CLEAR_INFLATION = 1.5
_LARGE = 20_000


class SparseOnly(ImageOnScalar):
    """The prior is on the coefficients themselves, in units of a typical standard error."""

    def __init__(self, regression: Regression, errors: str) -> None:
        super().__init__(regression, errors)
        scale, rng = np.sqrt(self._variance.mean()), np.random.default_rng(0)
        relative = self._variance / scale**2
        contrasts = residual_contrasts(self._sample.design, self._residuals, _CONTRASTS, rng)
        contrasts *= np.sqrt(relative).astype(np.float32)
        self._null_maps, noise = contrasts[:NULL_MAPS], fit_noise(contrasts, relative, self._dof)
        self._probes, noise = noise.probes / noise.sd, noise._replace(sd=scale * noise.sd)
        error = self._spread[:, None] * self._excess * noise.sd
        unit = np.sqrt(np.mean(error**2, axis=1, keepdims=True))
        self._standardise(noise, unit, error, np.tile(noise.variances, (len(unit), 1)))

    @precision("float32")
    def tune(self, inputs: Inputs, progress: bool) -> Tuned:
        """Tune on real noise. If it moves the fit more than white noise, inflate and retune."""
        rng, likelihood, inputs = np.random.default_rng(0), self.likelihood, self.placed(inputs)
        pairs = 1 if likelihood.estimate.size > _LARGE else 3
        real = noise_maps(likelihood.unscaled, self._probes, pairs, rng)
        tuned = tune(inputs, self._folds(real), progress)

        white = noise_maps(likelihood.unscaled, rng.normal(size=self._probes.shape), pairs, rng)
        inflation = self._response(inputs, tuned, real) / self._response(inputs, tuned, white)
        if inflation > _CLEAR_INFLATION:
            self.likelihood = likelihood._replace(inflation=inflation)
            start = tuned.point + np.log(inflation) / 2 * np.array([0, 1, 0, 0])
            inflated = inputs._replace(likelihood=self.placed(self.likelihood))
            # Smooth noise has few degrees of freedom, so one draw of it is a poor judge.
            real = noise_maps(likelihood.unscaled, self._probes, max(pairs, 2), rng)
            tuned = tune(inflated, self._folds(real), progress, start)
        self.details["noise_inflation"] = float(self.likelihood.inflation)
        return tuned

    def evidence(self, state: ep.State, average: sparse.csr_array, summary: xr.Dataset) -> Arrays:
        errors, shown = self._errors, self._shown
        q_values = benjamini_hochberg(errors.p_value)
        q_values[shown] = spatial_q_values(
            errors.t[shown], errors.dof[shown], self._null_maps, average
        )
        tests = {"p_value": errors.p_value, "q_value": q_values}
        return super().evidence(state, average, summary) | tests

    def _folds(self, whitened: np.ndarray) -> Folds:
        likelihood = self.likelihood
        folds = split_maps(np.asarray(likelihood.estimate), whitened * likelihood.noise_map)
        unscaled = np.tile(likelihood.unscaled * SPLIT_INFLATION, (2 * len(whitened), 1, 1))
        return self.placed(folds | {"unscaled": unscaled})

    def _response(self, inputs: Inputs, tuned: Tuned, noise: np.ndarray) -> float:
        """The variance that this noise causes in the fitted maps, up to a constant."""
        start = jax.tree.map(
            lambda leaf: np.repeat(np.mean(leaf, 0)[None], len(leaf), 0),
            jax.device_get(tuned.states),
        )
        candidate = jax.tree.map(lambda value: value[None], tuned.hyper)
        _, fitted = score(inputs, self._folds(noise), candidate, start, 100)
        plus, minus = np.split(np.asarray(fitted.coef, float)[0] / self.likelihood.noise_map, 2)
        return max(float(np.sum((plus - minus) ** 2)), 1e-30)
