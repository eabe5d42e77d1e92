"""The two corridors. Each is a fit ± c·sd, and each bootstrap gives c at every level."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imagereg.runtime.compiling import jit
from imagereg.runtime.stopping import check_stop

_BLOCK = 512


@jit
def largest_cosines(
    multipliers: Float[Array, "resample subject"], fields: Float[Array, "term subject location"]
) -> Float[Array, "resample term"]:
    """The largest |wᵀu(z)| over locations, for unit multipliers w and unit residuals u(z)."""
    return jax.vmap(lambda field: jnp.abs(multipliers @ field).max(axis=1), out_axes=1)(fields)


@jit
def flipped_products(
    seeds: Int[Array, " resample"],
    noise: Float[Array, "subject location"],
    design: Float[Array, "subject column"],
) -> Float[Array, "resample column location"]:
    """Xᵀ(s ∘ noise), with a random sign for each subject and location."""

    def resample(seed: Array) -> Array:
        signs = jax.random.rademacher(jax.random.key(seed), noise.shape, noise.dtype)
        return design.T @ (signs * noise)

    return jax.vmap(resample)(seeds)


def draw_multipliers(rng: np.random.Generator, design: np.ndarray, resamples: int) -> np.ndarray:
    """Gaussian multipliers, projected to where residuals lie and scaled to unit length."""
    span = np.linalg.qr(design)[0]
    multipliers = rng.normal(size=(resamples, len(design)))
    multipliers -= multipliers @ span @ span.T
    return multipliers / np.linalg.norm(multipliers, axis=1, keepdims=True)


def unit_fields(fields: np.ndarray) -> np.ndarray:
    """(term, subject, location) fields of unit length over the subjects, in single precision."""
    norms = np.sqrt(np.einsum("tij,tij->tj", fields, fields))[:, None]
    return np.multiply(fields, 1 / np.where(norms > 0, norms, 1), np.empty_like(fields, np.float32))


def max_t(multipliers: np.ndarray, fields: np.ndarray, dof: int) -> np.ndarray:
    """Each resample's largest |t| in each map, from (term, subject, location) error fields.

    A resample takes the residuals' component along its multipliers as the error, and estimates
    the variance afresh from the other dof − 1 components. So t is a function of the cosine.
    """
    weights, blocks = jnp.asarray(multipliers, jnp.float32), _blocks(unit_fields(fields))
    cosine = np.max([largest_cosines(weights, block) for block in blocks], axis=0)
    squared = np.minimum(cosine.astype(float) ** 2, 1 - 1e-12)
    return np.sqrt((dof - 1) * squared / (1 - squared))


def recalibrated(
    rng: np.random.Generator,
    resamples: int,
    *,
    basis: Any,
    design: np.ndarray,
    images: np.ndarray,
    coef: np.ndarray,
    inverse: np.ndarray,
    readout: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's section 3.2: its sd map, and the worst location's ordered |t|, by term.

    `coef` and `inverse` are from `fit_scores`, and `readout` takes columns to terms.
    """
    subjects, gram = len(design), design.T @ design
    scores = images @ basis
    effects = scores - design @ coef
    noise = images - scores @ basis.T
    smoother = readout @ inverse  # (spline, term, column)
    noise_variance = np.mean(noise**2, axis=0)
    sd = _sampling_sd(basis, smoother @ np.linalg.cholesky(gram), effects, noise_variance)
    bias = np.einsum("ktc,ck->tk", smoother, gram @ coef) - readout @ coef
    unit, small = np.abs(noise).max() or 1, design.astype(np.float32)
    blocks = _blocks(noise / unit)
    ratios = np.empty((resamples, *sd.shape), np.float32)
    for batch in np.array_split(ratios, -(-resamples // 25)):
        check_stop()
        signs = rng.choice([-1, 1], (len(batch), subjects, 1))
        seeds = rng.integers(2**31, size=(len(blocks), len(batch)), dtype=np.int32)
        flipped = [flipped_products(*pair, small) for pair in zip(seeds, blocks, strict=True)]
        white = np.concatenate(flipped, axis=-1)[..., : noise.shape[1]].reshape(-1, noise.shape[1])
        cross = design.T @ (signs * effects) + unit * (white @ basis).reshape(-1, *coef.shape)
        errors = bias + np.einsum("ktc,bck->btk", smoother, cross)
        maps = (errors.reshape(-1, coef.shape[1]) @ basis.T).reshape(batch.shape)
        batch[:] = np.abs(maps) / np.where(sd > 0, sd, np.inf)
    return sd, np.sort(ratios, axis=0).max(axis=-1).astype(float)


def _blocks(values: np.ndarray) -> list[np.ndarray]:
    """Locations in blocks of one width, which share compiled code whatever the slice's size.

    Single precision halves the cost, and its rounding is far below the Monte Carlo error.
    """
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _BLOCK)]
    padded = np.pad(values.astype(np.float32, copy=False), padding)
    return np.split(padded, padded.shape[-1] // _BLOCK, axis=-1)


def _sampling_sd(
    basis: Any, weights: np.ndarray, effects: np.ndarray, noise_variance: np.ndarray
) -> np.ndarray:
    """The root of the diagonal of the paper's (3.3), from (spline, term, column) weights."""
    scores = effects.T @ effects / len(effects) + (basis.T * noise_variance) @ basis
    variances = [(basis * (basis @ (w @ w.T * scores))).sum(axis=1) for w in weights.swapaxes(0, 1)]
    return np.sqrt(np.maximum(variances, 0))
