"""The working model as a NumPyro program, on data in which no location is left.

With B = Q diag(s) Rᵀ, outcomes are seen as QᵀZ and one sum of squares, and the loadings and
coefficients are rotated by R, which their priors do not notice. θ is integrated out, and so is
the intercept: rows are orthonormal contrasts between subjects.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Moves:
    """How many Metropolis moves a sweep makes on γ and on the scales."""

    flips: int
    stretches: int


class Data(NamedTuple):
    """What a sweep needs, in standard units."""

    outcome: Any  # (row, knot): QᵀZ
    outside_squares: Any  # the outcome's sum of squares outside the basis
    outside_count: Any  # and its degrees of freedom
    singular: Any  # (knot,): s
    images: Any  # (predictor, row, knot): RᵀBᵀX
    scalars: Any  # (row, scalar)
    active: Any  # (factor,): 1, or 0 for padding that lets several K share a compilation
    start: Any  # (row, factor): the outcome's principal components
    rate: Any  # of the gamma priors on all precisions, whose shape is 1
    learned: Any  # whether the coefficients' scales are learned, or fixed at 1
    moves: Moves


class State(NamedTuple):
    """The working parameters, named as the program's sites."""

    loadings: Array  # (knot, factor): Λ*
    factors: Array  # (row, factor): η*
    weights: Array  # (knot + scalar, factor): α* over its scale
    precision: Array  # (factor,): φ²
    included: Array  # (predictor,): γ
    share: Array  # w
    scales: Array  # σ_α, and the same for the scalar terms if there are any
    variances: Array  # σ_e² and σ_ζ²


def image_weight(included: Array, scales: Array, data: Data) -> Float[Array, ""]:
    """σ_α. A learned scale is that of the whole sum, so it need not move when γ does."""
    return jnp.where(data.learned, scales[0] / jnp.sqrt(included.sum().clip(1)), 1)


def scalar_weight(scales: Array, data: Data) -> Float[Array, ""]:
    """The prior scale of the scalar terms' coefficients."""
    return jnp.where(data.learned, scales[-1], 1)


def features(
    included: Array, scales: Array, data: Data, summed: Array | None = None
) -> Float[Array, "row feature"]:
    """The design of the factors' regression, for coefficients of unit scale.

    `summed` is the sum of the included images, if it is at hand.
    """
    summed = jnp.tensordot(included, data.images, 1) if summed is None else summed
    images = image_weight(included, scales, data) * summed
    return jnp.concatenate([images, scalar_weight(scales, data) * data.scalars], axis=1)


def noise_variance(variances: Array, data: Data) -> Float[Array, " knot"]:
    """σ_e² + s²σ_ζ²: the variance along each direction of the basis, given the factors."""
    return variances[0] + data.singular**2 * variances[1]


def outside_density(variance: Array, data: Data) -> Float[Array, ""]:
    """The log-likelihood of what the basis cannot hold."""
    return -(data.outside_count * jnp.log(variance) + data.outside_squares / variance) / 2


def number_of_scales(data: Data) -> int:
    return 1 + bool(data.scalars.shape[1])


def program(data: Data) -> None:
    """Outcome ← basis coefficients ← factors ← selected images and scalar terms."""
    predictors, _, knots = data.images.shape
    size = len(data.active)

    def sample(name: str, prior: dist.Distribution, *shape: int) -> Any:
        return numpyro.sample(name, prior.expand(shape).to_event())

    share = sample("share", dist.Beta(1.0, 1.0))
    included = sample("included", dist.Bernoulli(share), predictors)
    scales = sample("scales", dist.HalfCauchy(1.0), number_of_scales(data))
    variances = sample("variances", dist.InverseGamma(1.0, data.rate), 2)
    precision = sample("precision", dist.Gamma(1.0, data.rate), size)
    loadings = sample("loadings", dist.Normal(), knots, size)
    design, spread = features(included, scales, data), precision**-0.5
    weights = sample("weights", dist.Normal(0, spread), design.shape[1], size)
    factors = sample("factors", dist.Normal(design @ weights, spread), len(design), size)
    mean = (factors * data.active) @ loadings.T * data.singular
    noise = dist.Normal(mean, jnp.sqrt(noise_variance(variances, data)))
    numpyro.sample("outcome", noise.to_event(), obs=data.outcome)
    numpyro.factor("outside", outside_density(variances[0], data))
