"""What least-squares residuals say about the noise, before any sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft, ndimage

from imagereg.components.noise.correlation import likeliest_scores
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import noise_spectrum
from imagereg.runtime.compiling import jit


def noise_start(prior: Prior, residuals: np.ndarray, dof: float) -> np.ndarray:
    """Scores whose expected periodogram, through a tapered mask, fits that of the residuals.

    The imputed noise and its parameters hold each other back, so a far start would cost many
    sweeps.
    """
    shape, index = prior.space.shape, prior.space.index

    def on_grid(values: np.ndarray | float) -> np.ndarray:
        grid = np.zeros(shape)
        grid.flat[index] = values
        return grid

    inside = on_grid(1.0)
    taper = inside * ndimage.gaussian_filter(inside, 1.5, mode="wrap") ** 4
    taper /= np.linalg.norm(taper)
    power = sum(np.abs(fft.rfftn(taper * on_grid(row))) ** 2 for row in residuals) / dof
    window = fft.irfftn(np.abs(fft.rfftn(taper)) ** 2, shape)
    return likeliest_scores(_misfit, (prior, power, window, float(dof * len(index))), maxiter=60)


@jit
@jax.value_and_grad
def _misfit(scores: Array, prior: Prior, power: Array, window: Array, count: Array) -> Array:
    spectrum = noise_spectrum(prior, scores).reshape(window.shape)[..., : power.shape[-1]]
    expected = jnp.fft.rfftn(jnp.fft.irfftn(spectrum, window.shape) * window).real
    return jnp.mean(power / expected + jnp.log(expected)) + scores @ scores / count
