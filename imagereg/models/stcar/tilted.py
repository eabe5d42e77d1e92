"""The posterior at one location, which every algorithm for ST-CAR is built on.

Given a message N(b; T_ν(μ), v) from the data and the prior N(μ; m, v₀) from the neighbours,
μ is a mixture of three truncated normals: below −ν, between ±ν, and above ν (Proposition 1).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from imagereg.inference import truncated
from imagereg.inference.compiling import jit_for_few_calls

# A normal tail that begins this many sds out is as good as exponential.
_DEEPEST = 10.0


class Gaussian(NamedTuple):
    """Independent normals."""

    mean: Array
    variance: Array


class Moments(NamedTuple):
    """What the tilted distribution implies."""

    field: Gaussian  # μ
    effect: Gaussian  # T_ν(μ)
    inclusion: Array  # P(|μ| > ν)
    log_evidence: Array


class Tilted(NamedTuple):
    """A message about T_ν(μ), a prior on μ, and the threshold ν."""

    message: Gaussian
    prior: Gaussian
    threshold: Array


def soft_threshold(field: Array, threshold: Any) -> Array:
    """T_ν(μ) = sign(μ) · max(|μ| − ν, 0)."""
    return field - jnp.clip(field, -threshold, threshold)


@jax.jit
def tilted_moments(tilted: Tilted) -> Moments:
    """Integrate the mixture."""
    (below, between, above), log_evidence = _weights(tilted)
    sd = _tail_sd(tilted)
    (_, down, down_variance), (_, up, up_variance) = (
        truncated.positive_moments(_tail_centre(tilted, side)) for side in (-1, 1)
    )
    _, inner, inner_variance = truncated.interval_moments(*_dead_zone(tilted))
    inner = _from_dead_zone(tilted, inner)

    def mix(at_down: Array, at_inner: Any, at_up: Array, variance_inside: Any) -> Gaussian:
        mean = below * at_down + between * at_inner + above * at_up
        variance = below * ((at_down - mean) ** 2 + sd**2 * down_variance)
        variance += between * ((at_inner - mean) ** 2 + variance_inside)
        return Gaussian(mean, variance + above * ((at_up - mean) ** 2 + sd**2 * up_variance))

    down, up, nu = -sd * down, sd * up, tilted.threshold
    field = mix(down - nu, inner, up + nu, tilted.prior.variance * inner_variance)
    return Moments(field, mix(down, 0, up, 0), below + above, log_evidence)


@jit_for_few_calls
def exceedance(tilted: Tilted, margin: Any) -> Array:
    """P(T_ν(μ) > margin) or P(T_ν(μ) < −margin), whichever is larger."""
    (below, _, above), _ = _weights(tilted)

    def share(side: int) -> Array:
        centre = _tail_centre(tilted, side)
        return jnp.exp(
            truncated.log_cdf(centre - margin / _tail_sd(tilted)) - truncated.log_cdf(centre)
        )

    return jnp.maximum(below * share(-1), above * share(1))


def effect_quantile(tilted: Tilted, level: Array) -> Array:
    """The quantile function of T_ν(μ), for levels strictly between 0 and 1."""
    (below, _, above), _ = _weights(tilted)
    is_low = level < below

    def tail(side: int, weight: Array) -> tuple[Array, Array, Array]:
        centre = _tail_centre(tilted, side)
        # A deeper tail has the same shape, and a scale in inverse proportion to its depth.
        scale = side * _tail_sd(tilted) * _DEEPEST / jnp.maximum(-centre, _DEEPEST)
        centre = jnp.maximum(centre, -_DEEPEST)
        return centre, scale, special.ndtr(centre) / jnp.maximum(weight, 1e-30)

    centre, scale, mass = (
        jnp.where(is_low, *sides) for sides in zip(tail(-1, below), tail(1, above), strict=True)
    )
    beyond = jnp.minimum(mass * jnp.where(is_low, level, 1 - level), 1 - jnp.finfo(level.dtype).eps)
    size = jnp.maximum(centre - special.ndtri(beyond), 0)
    return jnp.where(is_low | (1 - level < above), scale * size, 0)


class TiltedMixture(dist.Distribution):
    """The distribution of μ at each location."""

    support = dist.constraints.real
    pytree_data_fields = ("tilted",)

    def __init__(self, tilted: Tilted) -> None:
        self.tilted = tilted
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(tilted))))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = (2, *sample_shape, *self.batch_shape)
        return self.from_uniforms(
            truncated.open_uniform(
                key, shape, jnp.result_type(float, *jax.tree.leaves(self.tilted))
            )
        )

    def from_uniforms(self, uniforms: Array) -> Array:
        """A draw, from a stacked pair of uniforms: one for the part, and one within it."""
        tilted, (uniform, level) = self.tilted, uniforms
        (below, between, _), _ = _weights(tilted)
        side = jnp.where(uniform < below, -1, 1)
        inside = (uniform >= below) & (uniform < below + between)
        centre, (low, high) = _tail_centre(tilted, side), _dead_zone(tilted)
        standard = truncated.interval_quantile(
            level, jnp.where(inside, low, -jnp.inf), jnp.where(inside, high, centre)
        )
        inner = jnp.clip(_from_dead_zone(tilted, standard), -tilted.threshold, tilted.threshold)
        return jnp.where(
            inside, inner, side * (tilted.threshold + _tail_sd(tilted) * (centre - standard))
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        message, prior, threshold = self.tilted
        joint = _log_normal(soft_threshold(value, threshold), message) + _log_normal(value, prior)
        return joint - _weights(self.tilted)[1]


def _weights(tilted: Tilted) -> tuple[tuple[Array, Array, Array], Array]:
    """The probabilities of the three parts, and the log of their normalising sum."""
    message, prior, threshold = tilted
    either_side = jax.lax.rsqrt(message.variance + prior.variance)
    inside = jax.lax.rsqrt(message.variance)

    def part(mass: truncated.Mass, gap: Array, sharpness: Array) -> truncated.Mass:
        return truncated.Mass(mass.factor * sharpness, mass.exponent - (gap * sharpness) ** 2 / 2)

    down, up = (
        part(
            truncated.positive_moments(_tail_centre(tilted, side))[0],
            prior.mean - side * threshold - message.mean,
            either_side,
        )
        for side in (-1, 1)
    )
    zero = part(truncated.interval_moments(*_dead_zone(tilted))[0], message.mean, inside)
    largest = jnp.maximum(jnp.maximum(down.exponent, up.exponent), zero.exponent)
    below, between, above = (p.factor * jnp.exp(p.exponent - largest) for p in (down, zero, up))
    total = below + between + above
    log_total = largest + jnp.log(total) - math.log(2 * math.pi) / 2
    return (below / total, between / total, above / total), log_total


def _log_normal(value: Any, normal: Gaussian) -> Array:
    return (
        -((value - normal.mean) ** 2 / normal.variance + jnp.log(2 * jnp.pi * normal.variance)) / 2
    )


def _tail_sd(tilted: Tilted) -> Array:
    return jax.lax.rsqrt(1 / tilted.message.variance + 1 / tilted.prior.variance)


def _tail_centre(tilted: Tilted, side: Any) -> Array:
    """The mean of |T_ν(μ)| on one side before truncation at zero, in sds."""
    message, prior, threshold = tilted
    shift = (
        side * message.mean / message.variance + (side * prior.mean - threshold) / prior.variance
    )
    return _tail_sd(tilted) * shift


def _dead_zone(tilted: Tilted) -> tuple[Array, Array]:
    """[−ν, ν] in prior sds, mirrored if need be to lie in the lower tail."""
    sharpness, distance = jax.lax.rsqrt(tilted.prior.variance), jnp.abs(tilted.prior.mean)
    return (-tilted.threshold - distance) * sharpness, (tilted.threshold - distance) * sharpness


def _from_dead_zone(tilted: Tilted, standard: Array) -> Array:
    mirror = jnp.where(tilted.prior.mean < 0, -1, 1)
    return tilted.prior.mean + mirror * jnp.sqrt(tilted.prior.variance) * standard
