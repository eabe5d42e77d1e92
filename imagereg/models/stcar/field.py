"""The variational update of the latent field μ, which EP, CAVI and SSVI share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from imagereg.inference.batching import in_turn_if_large
from imagereg.models.stcar.prior import Graph, Hyper, conditional_prior
from imagereg.models.stcar.problem import Problem, Static
from imagereg.models.stcar.site import (
    Gaussian,
    Moments,
    Site,
    SiteMixture,
    site_moments,
    soft_threshold,
)


class Field(NamedTuple):
    """q(μ_j) is the mixture of `site`, whose prior mean is dropped with 1 − `correlated`."""

    site: Site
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
    """The approximation as a NumPyro guide."""
    (site, correlated, _), remainder, gain = approximation
    linked = numpyro.sample("linked", dist.Bernoulli(correlated, validate_args=False))
    site = site._replace(prior=Gaussian(linked * site.prior.mean, site.prior.variance))
    field: Any = numpyro.sample("field", SiteMixture(site))
    rest = numpyro.sample(
        "remainder", dist.Normal(remainder.mean, jnp.sqrt(remainder.variance), validate_args=False)
    )
    numpyro.deterministic("coef", gain * soft_threshold(field, site.threshold) + rest)


def update_field(message: Gaussian, mean: Float[Array, "term location"], problem: Problem) -> Field:
    """q(μ) given a message about T_ν(μ), and the neighbours' means."""
    update = in_turn_if_large(_update, mean)
    return update(message, mean, problem.graph, problem.hyper, problem.adaptive)


def _update(message: Gaussian, mean: Array, graph: Graph, hyper: Hyper, adaptive: Static) -> Field:
    prior = conditional_prior(mean, graph, hyper)
    site = Site(message, prior, hyper.threshold)
    linked = site_moments(site)
    if not adaptive.value:
        return Field(site, jnp.ones_like(mean), linked)
    alone = site_moments(site._replace(prior=Gaussian(jnp.zeros_like(mean), prior.variance)))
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
    return Field(site, weight, moments)


def relative_change(new: Array, old: Array, variance: Array) -> Float[Array, ""]:
    """The root mean square step, against the coefficients' own size and uncertainty."""
    size = jnp.sum(new**2 + variance, axis=-1)
    return jnp.sqrt(jnp.max(jnp.sum((new - old) ** 2, axis=-1) / (size + 1e-30)))
