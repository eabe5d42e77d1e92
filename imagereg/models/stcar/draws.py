"""Draws from a variational fit, in which the locations are independent.

They pass no rounding on, so they are made in single precision, which is several times cheaper.
"""

import math
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from imagereg.components.bits import levels_of, normals_of, random_bits
from imagereg.models.stcar.field import Approximation
from imagereg.models.stcar.tilted import Gaussian, Quantiles
from imagereg.runtime.arrays import namespace, place, placed
from imagereg.runtime.compiling import jit
from imagereg.runtime.devices import precision
from imagereg.runtime.stopping import check_stop

_BATCH_ENTRIES = 2**19


class Finish(Protocol):
    """A pytree that turns (draw, term, location) draws of β into those that are stored."""

    @property
    def normals(self) -> list[tuple[int, ...]]:
        """The shapes of the standard normals that it needs for one draw."""

    def __call__(self, coef: Array, *normals: Array) -> Array: ...


class _Marginals(NamedTuple):
    """β = gain · T_ν(μ) + remainder. With 1 − `correlated`, μ ignores its neighbours."""

    linked: Quantiles
    alone: Quantiles | None
    correlated: Float[Array, "term location"] | None
    remainder: Gaussian
    gain: Float[Array, "term location"]


def draw_independently(
    approximation: Approximation,
    adaptive: bool,
    number: int,
    rng: np.random.Generator,
    finish: Finish | None = None,
) -> np.ndarray:
    """(draw, term, location) maps, a batch at a time."""
    locations = approximation.gain.shape[-1]
    with precision("float32"):
        (tilted, correlated, _), remainder, gain = placed(jax.device_get(approximation), locations)
        marginals = _Marginals(_quantiles(tilted), None, None, remainder, gain)
        if adaptive:
            prior = Gaussian(0 * tilted.prior.mean, tilted.prior.variance)
            alone = _quantiles(tilted._replace(prior=prior))
            marginals = marginals._replace(alone=alone, correlated=correlated)
    batch = math.ceil(number / math.ceil(number * gain.size / _BATCH_ENTRIES))
    shapes = [gain.shape] * (2 + adaptive) + (finish.normals if finish else [])
    finish = place(finish, locations)
    for start in range(0, number, batch):
        check_stop()
        bits = [random_bits(rng, (batch, *shape)) for shape in shapes]
        some = np.asarray(draw_batch(marginals, finish, bits))
        if not start:
            draws = np.empty((number, *some.shape[1:]), some.dtype)
        draws[start : start + batch] = some[: number - start]
    return draws


@jit(numpy=True)
def draw_batch(marginals: _Marginals, finish: Finish | None, bits: list[Array]) -> Array:
    (linked, alone, correlated, remainder, gain), (first, second, *others) = marginals, bits
    xp, effect = namespace(gain), linked.at(levels_of(first))
    if alone is not None and correlated is not None:
        is_linked = levels_of(others.pop(0)) < correlated
        effect = xp.where(is_linked, effect, alone.at(levels_of(first)))
    coef = gain * effect + remainder.mean + xp.sqrt(remainder.variance) * normals_of(second)
    return coef if finish is None else finish(coef, *map(normals_of, others))


_quantiles = jit(Quantiles.of, numpy=True, few_calls=True)
