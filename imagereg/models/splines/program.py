"""The Bayesian reading of the penalised fit, as a NumPyro program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import sparse

from imagereg.components.least_squares import least_squares
from imagereg.models.splines.fitting import principal_components
from imagereg.models.splines.inputs import Inputs, centring
from imagereg.models.splines.remainder import estimate_remainder
from imagereg.runtime.arrays import to_device

# The prior sd of a map's unpenalised part, over the outcome's root mean square: nearly flat.
FLAT_SD = 100.0


class SplineData(NamedTuple):
    """Slices lie end to end along the splines and the locations. The outcome is scaled."""

    design: Any  # (subject, column)
    images: Any  # (subject, location)
    bases: list[Any]  # (location, spline) for each slice
    stiffness: Any  # (column, spline): ρκ
    flat_precision: Any  # (spline,)
    components: Any  # (component, location)
    remainder_sd: Any  # τ, (column, location), or None where it is zero throughout
    centring: Any  # (column, column): from the remainders' columns to the design's
    order: Any  # puts the locations back in the domain's order
    readout: Any  # (term, column)
    scale: Any


def spline_data(inputs: Inputs) -> SplineData:
    """The program's data. The penalties, τ and the eigenfunctions are the fit's, at seed 0."""
    pieces = list(inputs.pieces(np.random.default_rng(0).spawn(1)[0]))
    design, images = inputs.design, np.hstack([piece.images for piece in pieces])
    scale = np.sqrt(np.mean(images**2))
    bases = [piece.splines() for piece in pieces]
    effects = [
        (piece.scores - design @ least_squares(design, piece.scores).coef) @ basis.T
        for piece, basis in zip(pieces, bases, strict=True)
    ]
    remainder_sd = np.hstack([estimate_remainder(inputs, piece).prior_sd for piece in pieces])
    return SplineData(
        design=design,
        images=images / scale,
        bases=[basis.toarray() if sparse.issparse(basis) else basis for basis in bases],
        stiffness=np.hstack([np.outer(piece.penalty, piece.basis.roughness) for piece in pieces]),
        flat_precision=np.concatenate(
            [np.full(b.shape[1], 1 / (FLAT_SD**2 * b.shape[0])) for b in bases]
        ),
        components=principal_components(np.hstack(effects), inputs.dof)[1],
        remainder_sd=remainder_sd / scale if remainder_sd.any() else None,
        centring=centring(design, inputs.terms),
        order=np.argsort(np.concatenate([piece.plane.locations for piece in pieces])),
        readout=inputs.readout[: len(inputs.terms)],
        scale=scale,
    )


def spline_program(data: SplineData) -> None:
    """Y_i = x_iᵀβ + Σ_k √λ_k ξ_ik ψ_k + σε_i, with the prior exp(−ρ E(β) / 2σ²) on each map.

    Each map β is a spline plus a remainder δ(z) ~ N(0, τ²(z)). Given no subject effects and no
    remainder, the mode in `spline_coef` is the penalised fit.
    """
    data = to_device(data)
    subjects, components = len(data.design), len(data.components)
    noise: Any = numpyro.sample("noise", dist.HalfCauchy(1.0))
    spread = (data.stiffness / noise**2 + data.flat_precision) ** -0.5
    theta: Any = numpyro.sample("spline_coef", dist.Normal(0, spread).to_event(2))
    blocks = jnp.split(theta, np.cumsum([basis.shape[1] for basis in data.bases])[:-1], axis=1)
    maps = jnp.hstack(
        [jnp.einsum("ck,jk->cj", *pair) for pair in zip(blocks, data.bases, strict=True)]
    )
    if data.remainder_sd is not None:
        unit = dist.Normal(jnp.zeros(maps.shape)).to_event(2)
        maps += data.centring @ (data.remainder_sd * numpyro.sample("remainder", unit))
    effect_sd = numpyro.sample("effect_sd", dist.HalfCauchy(jnp.ones(components)).to_event(1))
    numpyro.deterministic("coef", data.scale * (data.readout @ maps)[:, data.order])
    numpyro.deterministic("sigma", data.scale * noise)
    with numpyro.plate("subject", subjects):
        scores: Any = numpyro.sample("scores", dist.Normal(jnp.zeros(components)).to_event(1))
        mean = data.design @ maps + (scores * effect_sd) @ data.components
        numpyro.sample("outcome", dist.Normal(mean, noise).to_event(1), obs=data.images)
