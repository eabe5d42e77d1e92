"""The two corridors. Each is a fit ± c·sd, and each bootstrap gives c at every level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imagereg.data.formula.factorisation import factorise
from imagereg.models.splines.inputs import Inputs, Piece
from imagereg.models.splines.penalised import Fit
from imagereg.runtime.compiling import jit
from imagereg.runtime.stopping import check_stop

RESAMPLES = {"max-t": 2000, "recalibrated": 200}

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
    multipliers = factorise(design).residuals(rng.normal(size=(resamples, len(design))).T).T
    return multipliers / np.linalg.norm(multipliers, axis=1, keepdims=True)


def max_t(multipliers: np.ndarray, fields: np.ndarray, dof: int) -> np.ndarray:
    """Each resample's largest |t| in each map, from (term, subject, location) unit fields.

    A resample takes the residuals' component along its multipliers as the error, and estimates
    the variance afresh from the other dof − 1 components. So t is a function of the cosine.
    """
    weights, blocks = jnp.asarray(multipliers, jnp.float32), _blocks(fields)
    cosine = np.max([largest_cosines(weights, block) for block in blocks], axis=0)
    squared = np.minimum(cosine.astype(float) ** 2, 1 - 1e-12)
    return np.sqrt((dof - 1) * squared / (1 - squared))


def recalibrated(
    rng: np.random.Generator, resamples: int, inputs: Inputs, piece: Piece, fit: Fit
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's section 3.2: its sd map, and the worst location's ordered |t|, by term."""
    basis, design, coef = piece.splines(), inputs.design, fit.scores
    subjects, gram = len(design), design.T @ design
    # The paper's residuals are about the penalised fit, and not about least squares.
    effects = piece.residual_scores + design @ (piece.coef_scores - coef)
    noise = piece.noise + design @ (piece.coef - piece.basis.expand(piece.coef_scores))
    smoother = inputs.readout @ fit.inverse  # (spline, term, column)
    # The sd is the root of the diagonal of the paper's (3.3).
    covariance = effects.T @ effects / subjects + (basis.T * np.mean(noise**2, axis=0)) @ basis
    variances = [
        (basis * (basis @ (own @ gram @ own.T * covariance))).sum(axis=1)
        for own in smoother.swapaxes(0, 1)
    ]
    sd = np.sqrt(np.maximum(variances, 0))
    bias = np.einsum("ktc,ck->tk", smoother, gram @ coef) - inputs.readout @ coef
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
    """Locations in blocks of one width, which share compiled code whatever the slice's size."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _BLOCK)]
    padded = np.pad(values.astype(np.float32, copy=False), padding)
    return np.split(padded, padded.shape[-1] // _BLOCK, axis=-1)
