"""The standard normal on an interval, accurate far into the tails.

ST-CAR's inner loop is mostly this, so everything rests on one polynomial.
On the device the functions are jitted, so that each is traced once.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from imagereg.components.bits import ndtri
from imagereg.runtime.arrays import namespace
from imagereg.runtime.compiling import jit

_PEAK = 0.3989422804014327  # φ(0)
# Beyond this many sds float32 underflows, and the asymptotic series is good to 1e-9.
FAR = 12.0
_PIVOT = 4.0


class Mass(NamedTuple):
    """A probability as factor · exp(exponent), which does not underflow."""

    factor: Array
    exponent: Array


def log_cdf(x: Array) -> Array:
    """log Φ(x)."""
    xp = namespace(x)
    factor, exponent = _cdf(x)
    return xp.log(factor) + exponent


@jit(numpy=True)
def _cdf(x: Array) -> Mass:
    """Φ(x)."""
    xp = namespace(x)
    exponent, tail = -(x**2) / 2, x < 0
    cut = _PEAK * mills_ratio(xp.abs(x))
    return Mass(xp.where(tail, cut, 1 - cut * xp.exp(exponent)), xp.where(tail, exponent, 0))


def far_moments(ratio: Array) -> tuple[Array, Array]:
    """The mean and mean square of X − x given X > x, from Mills's ratio at an x beyond `FAR`."""
    inverse = ratio**2
    mean = ratio * (1 - inverse * (1 - inverse * (4 - 27 * inverse)))
    return mean, inverse * (2 - inverse * (6 - inverse * (36 - 310 * inverse)))


@jit(numpy=True)
def interval_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and variance on [low, high]. Needs low + high ≤ 0."""
    xp = namespace(low, high)
    exponent, tail = -(high**2) / 2, high < 0
    density = _PEAK * xp.where(tail, 1, xp.exp(exponent))
    falloff = xp.exp((high - low) * (high + low) / 2)  # φ(low) / φ(high)
    near, beyond = mills_ratio(xp.abs(high)), falloff * mills_ratio(-low)
    factor = xp.where(tail, density * (near - beyond), 1 - density * (near + beyond))
    factor = xp.maximum(factor, 1e-20)
    at_high = density / factor
    mean = xp.clip((falloff - 1) * at_high, low, high)
    variance = 1 + ((low - mean) * falloff - (high - mean)) * at_high
    return mean, xp.clip(variance, 0, xp.minimum((high - low) ** 2 / 12, 1))


@jit(numpy=True)
def mills_ratio(x: Array) -> Array:
    """Φ(−x) / φ(x) for x ≥ 0, to the precision of x."""
    inverse = 1 / (x + _PIVOT)
    first, *others = _mills_polynomial(9 if x.dtype == np.float32 else 22)
    at, total = 1 - 2 * _PIVOT * inverse, namespace(x).full_like(x, first)
    for coefficient in others:
        total *= at
        total += coefficient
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
    xp = namespace(level, low, high)
    upper, lower = (_cdf(end) for end in (high, xp.maximum(low, -1e15)))
    below = lower.factor / upper.factor * xp.exp(lower.exponent - upper.exponent)
    share = below + level * (1 - below)
    whole = share * upper.factor * xp.exp(xp.maximum(upper.exponent, -(FAR**2) / 2))
    near = ndtri(xp.minimum(whole, 1 - xp.finfo(high.dtype).eps))
    # Far out, Φ(−x) is φ(x)/√(x² + 2). Solve that for the gain in x², from a close first guess.
    gain, base = -2 * xp.log(share), high**2 + 2
    gain -= xp.log1p(gain / (base + 1))
    return xp.clip(xp.where(high > 1 - FAR, near, -xp.sqrt(high**2 + gain)), low, high)
