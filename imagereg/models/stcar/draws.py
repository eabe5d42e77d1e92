"""Draws from a variational fit's marginals: independent, or joined by a Gaussian copula.

They pass no rounding on, so they are made in single precision, which is several times cheaper.
"""

import math
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from imagereg.components.bits import levels_at, levels_of, normals_of, random_bits
from imagereg.models.stcar.field import Approximation
from imagereg.models.stcar.tilted import Gaussian, Quantiles
from imagereg.runtime.arrays import namespace, place, placed
from imagereg.runtime.compiling import jit
from imagereg.runtime.devices import precision
from imagereg.runtime.stopping import check_stop

_BATCH_ENTRIES = 2**19
# Each batch reads the whole copula, so even a large map has this many draws in one.
_FEWEST = 10


class Finish(Protocol):
    """A pytree that turns (draw, term, location) draws of β into those that are stored."""

    def normals(self, width: int) -> list[tuple[int, ...]]:
        """The shapes of one draw's standard normals. The first is maps, each made of `width`."""

    def __call__(self, coef: Array, *normals: Array) -> Array: ...


class _Marginals(NamedTuple):
    """β = gain · T_ν(μ) + remainder. With 1 − `correlated`, μ ignores its neighbours."""

    linked: Quantiles
    alone: Quantiles | None
    correlated: Float[Array, "term location"] | None
    remainder: Gaussian
    gain: Float[Array, "term location"]


def draw_marginals(
    approximation: Approximation,
    adaptive: bool,
    number: int,
    rng: np.random.Generator,
    finish: Finish | None = None,
    copula: np.ndarray | None = None,
) -> np.ndarray:
    """(draw, term, location) maps, a batch at a time. `copula` is a root of their correlation."""
    locations = approximation.gain.shape[-1]
    with precision("float32"):
        (tilted, correlated, _), remainder, gain = placed(jax.device_get(approximation), locations)
        marginals = _Marginals(_quantiles(tilted), None, None, remainder, gain)
        if adaptive:
            prior = Gaussian(0 * tilted.prior.mean, tilted.prior.variance)
            alone = _quantiles(tilted._replace(prior=prior))
            marginals = marginals._replace(alone=alone, correlated=correlated)
    batch = math.ceil(number / math.ceil(number / max(_BATCH_ENTRIES / gain.size, _FEWEST)))
    width = locations if copula is None else len(copula)
    shapes = [(len(gain), width)] * 2 + [gain.shape] * adaptive
    shapes += finish.normals(width) if finish else []
    finish, copula = place((finish, copula), locations)
    for start in range(0, number, batch):
        check_stop()
        bits = [random_bits(rng, (batch, *shape)) for shape in shapes]
        some = np.asarray(draw_batch(marginals, finish, copula, bits))
        if not start:
            draws = np.empty((number, *some.shape[1:]), some.dtype)
        draws[start : start + batch] = some[: number - start]
    return draws


@jit(numpy=True)
def draw_batch(
    marginals: _Marginals, finish: Finish | None, copula: Array | None, bits: list[Array]
) -> Array:
    (linked, alone, correlated, remainder, gain), (first, second, *others) = marginals, bits
    xp = namespace(gain)

    def joined(own: Array) -> Array:
        if copula is None:
            return normals_of(own)
        rows = normals_of(own).reshape(-1, len(copula)) @ copula
        return rows.reshape(*own.shape[:-1], copula.shape[1])

    level = levels_of(first) if copula is None else levels_at(joined(first))
    effect = linked.at(level)
    if alone is not None and correlated is not None:
        effect = xp.where(levels_of(others.pop(0)) < correlated, effect, alone.at(level))
    coef = gain * effect + remainder.mean + xp.sqrt(remainder.variance) * joined(second)
    return coef if finish is None else finish(coef, joined(others[0]), *map(normals_of, others[1:]))


_quantiles = jit(Quantiles.of, numpy=True, few_calls=True)
