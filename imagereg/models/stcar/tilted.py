"""The posterior at one location, which every algorithm for ST-CAR is built on.

Given a message N(b; T_ν(μ), v) from the data and the prior N(μ; m, v₀) from the neighbours,
μ is a mixture of three truncated normals: below −ν, between ±ν, and above ν (Proposition 1).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from imagereg.components import truncated
from imagereg.components.bits import ndtri
from imagereg.runtime.arrays import namespace
from imagereg.runtime.compiling import jit

# A normal tail that begins this many sds out is as good as exponential.
_DEEPEST = 10.0
# A part is at least this large on the log scale, since subnormal numbers are slow.
_NEGLIGIBLE = -50.0
_ROOT_2PI = math.sqrt(2 * math.pi)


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
    return field - namespace(field, threshold).clip(field, -threshold, threshold)


class _Tail(NamedTuple):
    """The part beyond ν or −ν, in which |T_ν(μ)| is a normal that is truncated at zero."""

    weight: Array
    centre: Array  # the normal's mean, in its sds
    ratio: Array  # Mills's ratio at |centre|
    edge: Array  # the mixture's density at the threshold, times the sd of μ given its neighbours


class _Parts(NamedTuple):
    below: _Tail
    between: Array  # its weight
    above: _Tail
    sd: Array  # of the tails' normals
    narrowing: Array  # that sd over the prior's
    largest: Array  # the log of the parts' unit
    total: Array  # their sum, in that unit


@jit(numpy=True)
def tilted_means(tilted: Tilted) -> tuple[Array, Gaussian]:
    """The mean of μ, and the moments of T_ν(μ): all that an iteration needs."""
    clipped, effect, _ = _means(tilted, _parts(tilted))
    return effect.mean + clipped, effect


@jit(numpy=True)
def tilted_moments(tilted: Tilted) -> Moments:
    """Integrate the mixture."""
    below, between, above, sd, *_ = parts = _parts(tilted)
    clipped, effect, (down, up) = _means(tilted, parts)
    prior, threshold = tilted.prior, tilted.threshold
    inner, inner_variance = truncated.interval_moments(*_dead_zone(tilted))
    top, bottom = threshold - clipped, threshold + clipped
    variance = effect.variance + between * (
        (_from_dead_zone(tilted, inner) - clipped) ** 2 + prior.variance * inner_variance
    )
    variance += top * (above.weight * top + 2 * sd * up)
    variance += bottom * (below.weight * bottom + 2 * sd * down)
    field = Gaussian(effect.mean + clipped, variance)
    return Moments(field, effect, below.weight + above.weight, _log_evidence(tilted, parts))


@jit(numpy=True, few_calls=True)
def exceedance(tilted: Tilted, margin: Any) -> Array:
    """P(T_ν(μ) > margin) or P(T_ν(μ) < −margin), whichever is larger."""
    xp = namespace(tilted)
    below, _, above, sd, *_ = _parts(tilted)

    def beyond(tail: _Tail) -> Array:
        share = truncated.log_cdf(tail.centre - margin / sd) - truncated.log_cdf(tail.centre)
        return tail.weight * xp.exp(share)

    return xp.maximum(beyond(below), beyond(above))


class Quantiles(NamedTuple):
    """The quantile function of T_ν(μ). The first axis holds the lower tail and the upper."""

    weight: Array
    centre: Array
    scale: Array
    mass: Array  # of the whole normal, for each unit of the tail's weight

    @staticmethod
    def of(tilted: Tilted) -> "Quantiles":
        xp = namespace(tilted)
        below, _, above, sd, *_ = _parts(tilted)
        weight, centre = (xp.stack(pair) for pair in zip(below[:2], above[:2], strict=True))
        # A deeper tail has the same shape, and a scale in inverse proportion to its depth.
        scale = sd * _DEEPEST / xp.maximum(-centre, _DEEPEST)
        centre = xp.maximum(centre, -_DEEPEST)
        mass = xp.exp(truncated.log_cdf(centre)) / xp.maximum(weight, 1e-30)
        return Quantiles(weight, centre, scale, mass)

    def at(self, level: Array) -> Array:
        """For levels strictly between 0 and 1."""
        xp = namespace(self, level)
        is_low = level < self.weight[0]
        weight, centre, scale, mass = (xp.where(is_low, pair[0], pair[1]) for pair in self)
        outer = xp.where(is_low, level, 1 - level)
        beyond = xp.minimum(mass * outer, 1 - xp.finfo(level.dtype).eps)
        size = xp.where(outer < weight, scale * xp.maximum(centre - ndtri(beyond), 0), 0)
        return xp.where(is_low, -size, size)


def draw_tilted(tilted: Tilted, level: Array) -> Array:
    """A draw of μ. A uniform picks the part, and its place in that part's share the value."""
    xp = namespace(tilted, level)
    below, between, above, sd, *_ = _parts(tilted)
    is_low, (low, high) = level < below.weight, _dead_zone(tilted)
    inside = ~is_low & (1 - level >= above.weight)
    weight = xp.where(inside, between, xp.where(is_low, below.weight, above.weight))
    share = xp.where(inside, level - below.weight, xp.where(is_low, level, 1 - level))
    share = xp.clip(share / xp.maximum(weight, 1e-30), xp.finfo(level.dtype).eps / 2, 1)
    centre = xp.where(is_low, below.centre, above.centre)
    standard = truncated.interval_quantile(
        share, xp.where(inside, low, -xp.inf), xp.where(inside, high, centre)
    )
    inner = xp.clip(_from_dead_zone(tilted, standard), -tilted.threshold, tilted.threshold)
    outer = tilted.threshold + sd * (centre - standard)
    return xp.where(inside, inner, xp.where(is_low, -outer, outer))


class TiltedMixture(dist.Distribution):
    """The distribution of μ at each location."""

    support = dist.constraints.real
    pytree_data_fields = ("tilted",)

    def __init__(self, tilted: Tilted) -> None:
        self.tilted = tilted
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(tilted))))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = jnp.result_type(float, *jax.tree.leaves(self.tilted))
        return draw_tilted(
            self.tilted, truncated.open_uniform(key, (*sample_shape, *self.batch_shape), dtype)
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        message, prior, threshold = self.tilted
        joint = _log_normal(soft_threshold(value, threshold), message) + _log_normal(value, prior)
        return joint - _log_evidence(self.tilted, _parts(self.tilted))


def _parts(tilted: Tilted) -> _Parts:
    """The three parts. Each mass is a Mills ratio times the density at ±ν, where they meet.

    All are relative to the message's density at zero, and to the largest of them.
    """
    xp = namespace(tilted)
    message, prior, threshold = tilted
    sharpness = 1 / xp.sqrt(prior.variance)
    sd = 1 / xp.sqrt(1 / message.variance + sharpness**2)
    narrowing, pull = sd * sharpness, sd * (message.mean / message.variance)
    # From the prior's mean to each threshold, in its sds, and negative once it is past.
    gaps = (threshold + prior.mean) * sharpness, (threshold - prior.mean) * sharpness
    centres = -pull - narrowing * gaps[0], pull - narrowing * gaps[1]
    near, far = xp.minimum(*gaps), xp.maximum(*gaps)
    peaks = [(xp.maximum(c, 0) ** 2 - gap**2) / 2 for c, gap in zip(centres, gaps, strict=True)]
    inner_peak = -(xp.minimum(near, 0) ** 2) / 2
    largest = xp.maximum(xp.maximum(*peaks), inner_peak)

    def relative(exponent: Array) -> Array:
        return xp.exp(xp.maximum(exponent - largest, _NEGLIGIBLE))

    def mass(centre: Array, peak: Array, cut: Array) -> Array:
        """Of a normal on one side of a point, from its peak and the tail that the point cuts."""
        return xp.where(centre > 0, _ROOT_2PI * relative(peak) - cut, cut)

    edges = [relative(-(gap**2) / 2) for gap in gaps]
    ratios = [truncated.mills_ratio(xp.abs(centre)) for centre in centres]
    masses = [narrowing * mass(centres[k], peaks[k], edges[k] * ratios[k]) for k in (0, 1)]
    between = mass(near, inner_peak, xp.maximum(*edges) * truncated.mills_ratio(xp.abs(near)))
    between = xp.maximum(between - xp.minimum(*edges) * truncated.mills_ratio(far), 0)
    total = masses[0] + between + masses[1]
    share = 1 / total
    below, above = (
        _Tail(masses[k] * share, centres[k], ratios[k], edges[k] * share) for k in (0, 1)
    )
    return _Parts(below, between * share, above, sd, narrowing, largest, total)


def _log_evidence(tilted: Tilted, parts: _Parts) -> Array:
    relative = parts.largest + namespace(tilted).log(parts.total / _ROOT_2PI)
    return relative + _log_normal(0, tilted.message)


def _means(tilted: Tilted, parts: _Parts) -> tuple[Array, Gaussian, tuple[Array, Array]]:
    """μ is its value clipped to ±ν, plus T_ν(μ). Their moments, and each tail's mean."""
    below, between, above, sd, narrowing, *_ = parts
    down, down_variance = _tail_moments(below, between + above.weight, narrowing)
    up, up_variance = _tail_moments(above, between + below.weight, narrowing)
    effect = Gaussian(sd * (up - down), sd**2 * (up_variance + down_variance + 2 * up * down))
    clipped = tilted.threshold * (above.weight - below.weight) + between * tilted.prior.mean
    clipped += namespace(tilted).sqrt(tilted.prior.variance) * (below.edge - above.edge)
    return clipped, effect, (down, up)


def _tail_moments(tail: _Tail, rest: Array, narrowing: Array) -> tuple[Array, Array]:
    """The mean and variance, in sds, of |T_ν(μ)| in this part and zero in the `rest`."""
    xp = namespace(tail)
    weight, centre, edge = tail.weight, tail.centre, narrowing * tail.edge
    is_far, (far_mean, far_square) = centre < -truncated.FAR, truncated.far_moments(tail.ratio)
    mean = xp.where(is_far, weight * far_mean, weight * centre + edge)
    near_variance = weight + mean * (centre * rest - edge)
    return mean, xp.maximum(xp.where(is_far, weight * far_square - mean**2, near_variance), 0)


def _log_normal(value: Any, normal: Gaussian) -> Array:
    xp = namespace(value, normal)
    return -((value - normal.mean) ** 2 / normal.variance + xp.log(2 * xp.pi * normal.variance)) / 2


def _dead_zone(tilted: Tilted) -> tuple[Array, Array]:
    """[−ν, ν] in prior sds, mirrored if need be to lie in the lower tail."""
    xp = namespace(tilted)
    sharpness, distance = 1 / xp.sqrt(tilted.prior.variance), xp.abs(tilted.prior.mean)
    return (-tilted.threshold - distance) * sharpness, (tilted.threshold - distance) * sharpness


def _from_dead_zone(tilted: Tilted, standard: Array) -> Array:
    xp = namespace(tilted)
    mirrored = xp.where(tilted.prior.mean < 0, -standard, standard)
    return tilted.prior.mean + xp.sqrt(tilted.prior.variance) * mirrored
