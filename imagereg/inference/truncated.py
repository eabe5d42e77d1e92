"""The standard normal on an interval, accurate far into the tails."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, PRNGKeyArray

_LOG_ROOT_TWO_PI = 0.9189385332046727
# Beyond this many sds float32 underflows, and the asymptotic series is good to 1e-9.
_FAR = 12.0


def log_density(x: Array) -> Array:
    """log φ(x)."""
    return -(x**2) / 2 - _LOG_ROOT_TWO_PI


def log_cdf(x: Array) -> Array:
    """log Φ(x), with one erfc and one log, since ST-CAR's inner loop is mostly this."""
    far, distance = x < -_FAR, jnp.maximum(-x, _FAR)
    mass = jnp.where(far, _tail_series(distance) / distance, erfc(-x / 2**0.5) / 2)
    return jnp.log(mass) + jnp.where(far, log_density(x), 0)


def positive_moments(centre: Array) -> tuple[Array, Array, Array]:
    """log P(X > 0), and the mean and variance of X given X > 0, for X ~ N(centre, 1)."""
    log_mass = log_cdf(centre)
    hazard = jnp.exp(log_density(centre) - log_mass)
    # Far out, centre + hazard cancels, and the tail is nearly exponential.
    far, inverse = centre < -_FAR, 1 / jnp.maximum(centre**2, 1)
    tail_mean = jnp.sqrt(inverse) * (1 - inverse * (2 - inverse * (10 - 74 * inverse)))
    tail_variance = inverse * (1 - inverse * (6 - inverse * (50 - 518 * inverse)))
    mean = jnp.where(far, tail_mean, centre + hazard)
    return log_mass, mean, jnp.where(far, tail_variance, jnp.maximum(1 - hazard * mean, 0))


def interval_moments(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log mass of [low, high], and the mean and variance on it. Needs low + high ≤ 0."""
    log_high = log_cdf(high)
    log_mass = log_high + jnp.log(jnp.maximum(-jnp.expm1(log_cdf(low) - log_high), 1e-30))
    at_low, at_high = (jnp.exp(log_density(bound) - log_mass) for bound in (low, high))
    mean = jnp.clip(at_low - at_high, low, high)
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    return log_mass, mean, jnp.clip(variance, 0, jnp.minimum((high - low) ** 2 / 12, 1))


def draw_interval(key: PRNGKeyArray, low: Array, high: Array) -> Array:
    """Draw on [low, high] by inverting the CDF in logs. `low` may be −∞; needs low + high ≤ 0."""
    precision = jnp.finfo(high.dtype)
    uniform = jax.random.uniform(key, high.shape, high.dtype, precision.eps, 1 - precision.eps)
    log_high = log_cdf(high)
    below = jnp.exp(log_cdf(jnp.maximum(low, -1e15)) - log_high)
    level = log_high + jnp.log(below + uniform * (1 - below))
    near = ndtri(jnp.minimum(jnp.exp(level), 1 - precision.eps))
    distance = jnp.sqrt(-2 * level)
    for _ in range(4):
        gain = jnp.log(_tail_series(distance) / distance) - _LOG_ROOT_TWO_PI
        distance = jnp.sqrt(2 * (gain - level))
    return jnp.clip(jnp.where(level > -(_FAR**2) / 2, near, -distance), low, high)


def _tail_series(distance: Array) -> Array:
    """x·Φ(−x)/φ(x) for large x."""
    inverse = 1 / distance**2
    terms = 3 - inverse * (15 - inverse * (105 - 945 * inverse))
    return 1 - inverse * (1 - inverse * terms)
