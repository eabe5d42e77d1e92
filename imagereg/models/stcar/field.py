"""The variational update of the latent field μ, which EP, CAVI and SSVI share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from imagereg.inference.batching import in_turn_if_large
from imagereg.models.stcar.inputs import Inputs, Static
from imagereg.models.stcar.prior import Graph, Hyper, conditional_prior
from imagereg.models.stcar.tilted import Gaussian, Moments, Tilted, effect_quantile, tilted_moments


class Field(NamedTuple):
    """q(μ_j) is the mixture of `tilted`, whose prior mean is dropped with 1 − `correlated`."""

    tilted: Tilted
    correlated: Float[Array, "term location"]  # P(δ_j = 1), where ρ_j = δ_j ρ
    moments: Moments


class Approximation(NamedTuple):
    """q(μ) q(β | μ), where β = gain · T_ν(μ) + an independent normal `remainder`."""

    field: Field
    remainder: Gaussian
    gain: Float[Array, "term location"]

    @property
    def coef(self) -> Gaussian:
        """The mean and variance of β."""
        effect, remainder = self.field.moments.effect, self.remainder
        variance = remainder.variance + self.gain**2 * effect.variance
        return Gaussian(remainder.mean + self.gain * effect.mean, variance)


def guide(approximation: Approximation) -> None:
    """The approximation of β as a NumPyro guide. `correlated` may be None if it is all ones."""
    (tilted, correlated, _), remainder, gain = approximation
    if correlated is not None:
        linked = numpyro.sample("linked", dist.Bernoulli(correlated, validate_args=False))
        tilted = tilted._replace(prior=Gaussian(linked * tilted.prior.mean, tilted.prior.variance))
    levels: Any = numpyro.sample("levels", dist.Uniform().expand((2, *gain.shape)))
    first, second = levels.clip(jnp.finfo(levels.dtype).eps / 2)
    rest = remainder.mean + jnp.sqrt(2 * remainder.variance) * jax.lax.erf_inv(2 * second - 1)
    numpyro.deterministic("coef", gain * effect_quantile(tilted, first) + rest)


def approximate(evidence: Gaussian, field_mean: Array, inputs: Inputs) -> Approximation:
    """q(μ) q(β | μ), given the evidence about β and the neighbours' means."""
    nugget = inputs.hyper.nugget**2
    field = update_field(Gaussian(evidence.mean, evidence.variance + nugget), field_mean, inputs)
    trust = nugget / (nugget + evidence.variance)
    remainder = Gaussian(trust * evidence.mean, trust * evidence.variance)
    return Approximation(field, remainder, 1 - trust)


def update_field(message: Gaussian, mean: Float[Array, "term location"], inputs: Inputs) -> Field:
    """q(μ) given a message about T_ν(μ), and the neighbours' means."""
    update = in_turn_if_large(_update, mean)
    return update(message, mean, inputs.graph, inputs.hyper, inputs.adaptive)


def _update(message: Gaussian, mean: Array, graph: Graph, hyper: Hyper, adaptive: Static) -> Field:
    prior = conditional_prior(mean, graph, hyper)
    tilted = Tilted(message, prior, hyper.threshold)
    linked = tilted_moments(tilted)
    if not adaptive.value:
        return Field(tilted, jnp.ones_like(mean), linked)
    alone = tilted_moments(tilted._replace(prior=Gaussian(jnp.zeros_like(mean), prior.variance)))
    weight = jax.nn.sigmoid(linked.log_evidence - alone.log_evidence)

    def mix(first: Gaussian, second: Gaussian) -> Gaussian:
        gap = first.mean - second.mean
        variance = weight * first.variance + (1 - weight) * (second.variance + weight * gap**2)
        return Gaussian(second.mean + weight * gap, variance)

    inclusion = weight * linked.inclusion + (1 - weight) * alone.inclusion
    evidence = jnp.logaddexp(linked.log_evidence, alone.log_evidence) - jnp.log(2)
    moments = Moments(
        mix(linked.field, alone.field), mix(linked.effect, alone.effect), inclusion, evidence
    )
    return Field(tilted, weight, moments)


def relative_change(new: Array, old: Array, variance: Array) -> Float[Array, ""]:
    """The root mean square step, against the coefficients' own size and uncertainty."""
    size = jnp.sum(new**2 + variance, axis=-1)
    return jnp.sqrt(jnp.max(jnp.sum((new - old) ** 2, axis=-1) / (size + 1e-30)))
