"""What least-squares residuals say about the noise, before any sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft, ndimage, optimize, special

from imagereg.evidence.least_squares import least_squares, location_blocks
from imagereg.inference.settings import precision, to_device
from imagereg.models.ping.prior import Prior
from imagereg.models.ping.program import noise_spectrum


def local_fits(
    outcome: np.ndarray, scalars: np.ndarray, images: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Least squares at each location, on the subjects seen there.

    Returns the outcome with fitted values in its gaps, the residuals, and their degrees of
    freedom.
    """
    observed = np.isfinite(outcome)
    known = np.where(observed, outcome, 0).astype(float)
    fitted = scalars @ least_squares(scalars, known).coef
    dof = observed.sum(axis=0) - scalars.shape[1]
    own = np.flatnonzero(~observed.all(axis=0) | (images.shape[1] > 0))
    shape = (len(outcome), scalars.shape[1] + images.shape[1], len(own))
    for block in location_blocks(np.broadcast_to(0, shape)):
        places = own[block]
        spread = np.broadcast_to(np.linalg.qr(scalars)[0], (len(places), *scalars.shape))
        design = np.concatenate([spread, images[..., places].transpose(2, 0, 1)], axis=-1)
        design /= np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
        seen = design * observed[:, places].T[..., None]
        inverse = np.linalg.pinv(seen, 1e-7)
        fitted[:, places] = (design @ (inverse @ known[:, places].T[..., None]))[..., 0].T
        dof[places] = (
            observed[:, places].sum(axis=0) - np.einsum("lab,lba->l", inverse, seen).round()
        )
    return np.where(observed, known, fitted), observed * (known - fitted), dof


def unevenness(variance: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Each location's sd over the typical one, shrunk to 1 by what chance alone would show."""
    logs = np.log(np.maximum(variance / variance.mean(), 1e-6))
    logs -= special.digamma(dof / 2) - np.log(dof / 2)
    chance = special.polygamma(1, dof / 2)
    # In smooth noise the observed spread is itself uncertain, so a small excess counts for none.
    excess = logs.var() - chance.mean()
    if excess < chance.mean() / 2:
        return np.ones(len(logs))
    shrunk = np.exp(excess / (excess + chance) * (logs - logs.mean()))
    return np.sqrt(shrunk / shrunk.mean())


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
    with precision("float64"):
        given = to_device((prior, power, window, float(dof * len(index))))
        found = optimize.minimize(
            lambda scores: jax.device_get(_misfit(scores, *given)),
            np.zeros(6),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-4, 4)] * 6,
            options={"maxiter": 60},
        )
    # Rounded, so that the chains do not depend on the last bits of the search.
    return np.round(found.x, 2)


@jax.jit
@jax.value_and_grad
def _misfit(scores: Array, prior: Prior, power: Array, window: Array, count: Array) -> Array:
    spectrum = noise_spectrum(prior, scores).reshape(window.shape)[..., : power.shape[-1]]
    expected = jnp.fft.rfftn(jnp.fft.irfftn(spectrum, window.shape) * window).real
    return jnp.mean(power / expected + jnp.log(expected)) + scores @ scores / count
