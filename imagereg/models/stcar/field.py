"""The variational update of the latent field μ, which EP, CAVI and SSVI share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from imagereg.models.stcar.inputs import Inputs, Static
from imagereg.models.stcar.prior import Hyper, conditional_prior
from imagereg.models.stcar.tilted import Gaussian, Moments, Tilted, tilted_means, tilted_moments
from imagereg.runtime.arrays import namespace, on_device
from imagereg.runtime.batching import in_turn_if_large
from imagereg.spatial.neighbours import Graph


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
        return _coef(self.field.moments.effect, self.remainder, self.gain)


def approximate(evidence: Gaussian, field_mean: Array, inputs: Inputs) -> Approximation:
    """q(μ) q(β | μ), given the evidence about β and the neighbours' means."""
    message, remainder, gain = _split(evidence, inputs.hyper)
    return Approximation(update_field(message, field_mean, inputs), remainder, gain)


def posterior_means(
    evidence: Gaussian, field_mean: Array, inputs: Inputs
) -> tuple[Array, Gaussian]:
    """The mean of μ and the moments of β under `approximate`, with no work on the rest of it."""
    if inputs.adaptive.value:
        posterior = approximate(evidence, field_mean, inputs)
        return posterior.field.moments.field.mean, posterior.coef
    message, remainder, gain = _split(evidence, inputs.hyper)
    means = _in_turn(_means, field_mean)
    field, effect = means(message, field_mean, inputs.graph, inputs.hyper)
    return field, _coef(effect, remainder, gain)


def update_field(message: Gaussian, mean: Float[Array, "term location"], inputs: Inputs) -> Field:
    """q(μ) given a message about T_ν(μ), and the neighbours' means."""
    update = _in_turn(_update, mean)
    return update(message, mean, inputs.graph, inputs.hyper, inputs.adaptive)


def _in_turn(function: Callable[..., Any], field: Array) -> Callable[..., Any]:
    return in_turn_if_large(function, field) if on_device(field) else function


def _split(evidence: Gaussian, hyper: Hyper) -> tuple[Gaussian, Gaussian, Array]:
    """From the evidence about β: the message about T_ν(μ), the remainder and the gain."""
    nugget = hyper.nugget**2
    trust = nugget / (nugget + evidence.variance)
    remainder = Gaussian(trust * evidence.mean, trust * evidence.variance)
    return Gaussian(evidence.mean, evidence.variance + nugget), remainder, 1 - trust


def _coef(effect: Gaussian, remainder: Gaussian, gain: Array) -> Gaussian:
    variance = remainder.variance + gain**2 * effect.variance
    return Gaussian(remainder.mean + gain * effect.mean, variance)


def _means(message: Gaussian, mean: Array, graph: Graph, hyper: Hyper) -> tuple[Array, Gaussian]:
    return tilted_means(Tilted(message, conditional_prior(mean, graph, hyper), hyper.threshold))


def _update(message: Gaussian, mean: Array, graph: Graph, hyper: Hyper, adaptive: Static) -> Field:
    xp = namespace(mean)
    prior = conditional_prior(mean, graph, hyper)
    tilted = Tilted(message, prior, hyper.threshold)
    linked = tilted_moments(tilted)
    if not adaptive.value:
        return Field(tilted, xp.ones_like(mean), linked)
    alone = tilted_moments(tilted._replace(prior=Gaussian(xp.zeros_like(mean), prior.variance)))
    either = xp.logaddexp(linked.log_evidence, alone.log_evidence)
    weight = xp.exp(linked.log_evidence - either)

    def mix(first: Gaussian, second: Gaussian) -> Gaussian:
        gap = first.mean - second.mean
        variance = weight * first.variance + (1 - weight) * (second.variance + weight * gap**2)
        return Gaussian(second.mean + weight * gap, variance)

    inclusion = weight * linked.inclusion + (1 - weight) * alone.inclusion
    evidence = either - math.log(2)
    moments = Moments(
        mix(linked.field, alone.field), mix(linked.effect, alone.effect), inclusion, evidence
    )
    return Field(tilted, weight, moments)


def relative_change(new: Array, old: Array, variance: Array) -> Float[Array, ""]:
    """The root mean square step, against the coefficients' own size and uncertainty."""
    xp = namespace(new)
    size = xp.sum(new**2 + variance, axis=-1)
    return xp.sqrt(xp.max(xp.sum((new - old) ** 2, axis=-1) / (size + 1e-30)))
