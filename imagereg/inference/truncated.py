"""The standard normal on an interval, accurate far into the tails.

ST-CAR's inner loop is mostly this, so everything rests on one polynomial, and takes no logarithm.
The functions are jitted so that each is traced once, however often a program calls it.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray
from scipy import special

_PEAK = 0.3989422804014327  # φ(0)
# Beyond this many sds float32 underflows, and the asymptotic series is good to 1e-9.
_FAR = 12.0
_PIVOT = 4.0


class Mass(NamedTuple):
    """A probability as factor · exp(exponent), which does not underflow."""

    factor: Array
    exponent: Array


def log_cdf(x: Array) -> Array:
    """log Φ(x)."""
    factor, exponent = positive_moments(x)[0]
    return jnp.log(factor) + exponent


@jax.jit
def positive_moments(centre: Array) -> tuple[Mass, Array, Array]:
    """P(X > 0), and the mean and variance of X given X > 0, for X ~ N(centre, 1)."""
    ratio, exponent, tail = mills_ratio(jnp.abs(centre)), -(centre**2) / 2, centre < 0
    density = _PEAK * jnp.where(tail, 1, jnp.exp(exponent))
    factor = jnp.where(tail, density * ratio, 1 - density * ratio)
    hazard = density / factor
    # Far out, centre + hazard cancels, and the tail is nearly exponential.
    far, inverse = centre < -_FAR, ratio**2
    tail_mean = ratio * (1 - inverse * (1 - inverse * (4 - 27 * inverse)))
    tail_variance = inverse * (1 - inverse * (4 - inverse * (27 - 248 * inverse)))
    mean = jnp.where(far, tail_mean, centre + hazard)
    variance = jnp.where(far, tail_variance, jnp.maximum(1 - hazard * mean, 0))
    return Mass(factor, jnp.where(tail, exponent, 0)), mean, variance


@jax.jit
def interval_moments(low: Array, high: Array) -> tuple[Mass, Array, Array]:
    """The mass of [low, high], and the mean and variance on it. Needs low + high ≤ 0."""
    exponent, tail = -(high**2) / 2, high < 0
    density = _PEAK * jnp.where(tail, 1, jnp.exp(exponent))
    falloff = jnp.exp((high - low) * (high + low) / 2)  # φ(low) / φ(high)
    near, beyond = mills_ratio(jnp.abs(high)), falloff * mills_ratio(-low)
    factor = jnp.where(tail, density * (near - beyond), 1 - density * (near + beyond))
    factor = jnp.maximum(factor, 1e-20)
    at_high = density / factor
    mean = jnp.clip((falloff - 1) * at_high, low, high)
    variance = 1 + ((low - mean) * falloff - (high - mean)) * at_high
    variance = jnp.clip(variance, 0, jnp.minimum((high - low) ** 2 / 12, 1))
    return Mass(factor, jnp.where(tail, exponent, 0)), mean, variance


@jax.jit
def mills_ratio(x: Array) -> Array:
    """Φ(−x) / φ(x) for x ≥ 0, to the precision of x."""
    inverse = 1 / (x + _PIVOT)
    at, total = 1 - 2 * _PIVOT * inverse, jnp.zeros_like(x)
    for coefficient in _mills_polynomial(9 if x.dtype == jnp.float32 else 22):
        total = total * at + coefficient
    return total * inverse


@cache
def _mills_polynomial(degree: int) -> list[float]:
    """(x + k) · the ratio is smooth in (x − k)/(x + k), so Chebyshev interpolation gives it."""

    def scaled(at: Any) -> Any:
        x = _PIVOT * (1 + at) / (1 - at)
        return (x + _PIVOT) * special.erfcx(x / 2**0.5) / (2 * _PEAK)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree))[::-1].tolist()


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that are never 0 or 1."""
    return jax.random.uniform(key, shape, dtype, jnp.finfo(dtype).eps, 1 - jnp.finfo(dtype).eps)


def interval_quantile(level: Array, low: Array, high: Array) -> Array:
    """The quantile function on [low, high]. `low` may be −∞; needs low + high ≤ 0."""
    upper, lower = (positive_moments(end)[0] for end in (high, jnp.maximum(low, -1e15)))
    below = lower.factor / upper.factor * jnp.exp(lower.exponent - upper.exponent)
    share = below + level * (1 - below)
    whole = share * upper.factor * jnp.exp(jnp.maximum(upper.exponent, -(_FAR**2) / 2))
    near = ndtri(jnp.minimum(whole, 1 - jnp.finfo(high.dtype).eps))
    # Far out, Φ(−x) is φ(x)/√(x² + 2). Solve that for the gain in x², from a close first guess.
    gain, base = -2 * jnp.log(share), high**2 + 2
    gain -= jnp.log1p(gain / (base + 1))
    return jnp.clip(jnp.where(high > 1 - _FAR, near, -jnp.sqrt(high**2 + gain)), low, high)
