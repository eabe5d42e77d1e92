"""An image outcome under the paper's prior, in which a map is sparse alone."""

from typing import Any

import jax
import numpy as np

from imagereg.components.noise.patterns import fit_noise, moderate
from imagereg.locationwise.summary import Given, Summary
from imagereg.locationwise.white_maps import (
    MANY,
    PROBES,
    SPLIT_INFLATION,
    noise_maps,
    relative_errors,
    split_maps,
)
from imagereg.models.stcar import ep
from imagereg.models.stcar.image_on_scalar.maps import Maps
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.tuning import Folds, Tuned, score, tune
from imagereg.runtime.arrays import placed
from imagereg.runtime.devices import precision

# Below this, a measured inflation is within its own error of 1.
_CLEAR_INFLATION = 1.5


def standardise(summary: Summary, shown: slice, given: Given) -> Maps:
    """The prior is on the coefficients themselves, in units of a typical standard error."""
    residuals, _, dof, people, _ = summary.examples(summary.sample.has_many_people)
    noise = fit_noise(residuals, dof, np.empty((0, residuals.shape[1])), people)
    probes = np.concatenate([fold.images for fold in noise.folds])[:PROBES] / noise.sd
    noise = noise._replace(sd=noise.sd * np.sqrt(moderate(summary.variance, summary.residual_dof)))
    error = relative_errors(summary, shown, given) * noise.sd
    unit = np.sqrt(np.mean(error**2, axis=1, keepdims=True))
    return Maps.of(given, noise, probes, unit, error, np.tile(noise.variances, (len(unit), 1)))


@precision("float32")
def tune_alone(maps: Maps, given: Inputs, progress: bool) -> tuple[Inputs, ep.State]:
    """Tune on real noise. If it moves the fit more than white noise, inflate and retune."""
    rng, likelihood, size = np.random.default_rng(0), maps.likelihood, len(maps.noise.sd)
    inputs, pairs = placed(given, size), 1 if likelihood.estimate.size > MANY else 3

    def folds(whitened: np.ndarray) -> Folds:
        split = split_maps(np.asarray(likelihood.estimate), whitened * likelihood.noise_map)
        unscaled = np.tile(likelihood.unscaled * SPLIT_INFLATION, (2 * len(whitened), 1, 1))
        return placed(split | {"unscaled": unscaled}, size)

    def response(tuned: Tuned, noise: np.ndarray) -> float:
        """The variance that this noise causes in the fitted maps, up to a constant."""
        states: Any = jax.device_get(tuned.states)
        start = jax.tree.map(lambda leaf: np.repeat(np.mean(leaf, 0)[None], len(leaf), 0), states)
        candidate = jax.tree.map(lambda value: value[None], tuned.hyper)
        _, fitted = score(inputs, folds(noise), candidate, start, 100)
        plus, minus = np.split(np.asarray(fitted.coef, float)[0] / likelihood.noise_map, 2)
        return max(float(np.sum((plus - minus) ** 2)), 1e-30)

    real = noise_maps(likelihood.unscaled, maps.probes, pairs, rng)
    tuned = tune(inputs, folds(real), progress)
    white = noise_maps(likelihood.unscaled, rng.normal(size=maps.probes.shape), pairs, rng)
    if (inflation := response(tuned, real) / response(tuned, white)) > _CLEAR_INFLATION:
        given = given._replace(likelihood=likelihood._replace(inflation=inflation))
        start = tuned.point + np.log(inflation) / 2 * np.array([0, 1, 0, 0])
        # Smooth noise has few degrees of freedom, so one draw of it is a poor judge.
        real = noise_maps(likelihood.unscaled, maps.probes, max(pairs, 2), rng)
        tuned = tune(placed(given, size), folds(real), progress, start)
    first = jax.tree.map(lambda leaf: leaf[0], jax.device_get(tuned.states))
    return given._replace(hyper=tuned.hyper), first
