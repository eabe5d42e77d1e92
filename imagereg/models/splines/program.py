"""The Bayesian reading of the penalised fit, as a NumPyro program."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import sparse

from imagereg.inference.problem import Program
from imagereg.models.splines.fitting import principal_components
from imagereg.models.splines.inputs import Inputs, centring
from imagereg.models.splines.remainder import estimate_remainder

# The prior sd of a map's unpenalised part, over the outcome's root mean square: nearly flat.
FLAT_SD = 100.0


def spline_program(inputs: Inputs) -> Program:
    """Y_i = x_iᵀβ + Σ_k √λ_k ξ_ik ψ_k + σε_i, with the prior exp(−ρ E(β) / 2σ²) on each map.

    Each map β is a spline plus a remainder δ(z) ~ N(0, τ²(z)). Given no subject effects and no
    remainder, the mode in `spline_coef` is the penalised fit. ρ, τ and ψ are the fit's, at seed 0.
    Slices lie end to end along the splines and the locations, and Y has a mean square of 1.
    """
    design, pieces = inputs.design, list(inputs.pieces(np.random.default_rng(0).spawn(1)[0]))
    images = np.hstack([design @ piece.coef + piece.effects + piece.noise for piece in pieces])
    scale = np.sqrt(np.mean(images**2))
    bases = [piece.splines() for piece in pieces]
    bases = [basis.toarray() if sparse.issparse(basis) else basis for basis in bases]
    locations, splines = np.transpose([basis.shape for basis in bases])
    stiffness = np.hstack([np.outer(piece.penalty, piece.basis.roughness) for piece in pieces])
    flat_precision = np.repeat(1 / (FLAT_SD**2 * locations), splines)
    remainder_sd = np.hstack([estimate_remainder(inputs, piece).prior_sd for piece in pieces])
    _, functions = principal_components(np.hstack([piece.effects for piece in pieces]), inputs.dof)
    order = np.argsort(np.concatenate([plane.locations for plane in inputs.slices]))

    def program() -> None:
        noise: Any = numpyro.sample("noise", dist.HalfCauchy(1.0))
        spread = (stiffness / noise**2 + flat_precision) ** -0.5
        theta: Any = numpyro.sample("spline_coef", dist.Normal(0, spread).to_event(2))
        blocks = jnp.split(theta, np.cumsum(splines)[:-1], axis=1)
        maps = jnp.hstack([block @ basis.T for block, basis in zip(blocks, bases, strict=True)])
        if remainder_sd.any():
            white: Any = numpyro.sample("remainder", dist.Normal(jnp.zeros(maps.shape)).to_event(2))
            maps += centring(design, inputs.terms) @ (remainder_sd / scale * white)
        ones = jnp.ones(len(functions))
        effect_sd = numpyro.sample("effect_sd", dist.HalfCauchy(ones).to_event(1))
        numpyro.deterministic("coef", (scale * inputs.readout @ maps)[:, order])
        numpyro.deterministic("sigma", float(scale) * noise)
        with numpyro.plate("subject", len(design)):
            scores: Any = numpyro.sample("scores", dist.Normal(0, ones).to_event(1))
            mean = design @ maps + (scores * effect_sd) @ functions
            numpyro.sample("outcome", dist.Normal(mean, noise).to_event(1), obs=images / scale)

    return program
