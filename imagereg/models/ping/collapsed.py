"""A scalar outcome's evidence, with each term's first component integrated out.

That takes a transform of every image and their Gram matrix, for each draw of the rest. On a grid
the data may bear on the lowest frequencies alone, a `corner` of the box, which costs far less.
Many subjects have `iterated` in place of both.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.components.marginal_ridge import MarginalRidge
from imagereg.inference.conjugate_gradients import single_precision
from imagereg.models.ping import iterated
from imagereg.models.ping.program import ScalarData
from imagereg.models.ping.structure import Draw
from imagereg.runtime.batching import each
from imagereg.spatial.matern import Box, cosine_transform

_PROBES = 7
_SMALL = 100_000
# The shares of each axis that a corner may have. They are few, since each has its own program.
_SHARES = (1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8)
# The effective number of parameters that the data may determine outside the corner.
_NEGLIGIBLE = 0.05


def collapse(
    data: ScalarData, draw: Draw, corner: Any = None
) -> tuple[Array, MarginalRidge, Array]:
    """log p(y | draw), and the first components' regression with its factor.

    A `corner` holds the positions of its frequencies, in its own shape. All others count as zero.
    """
    sd = data.noise_sd(draw.noise[0])
    ridge = MarginalRidge.of(
        _design(data, draw, data.images, corner).astype(sd.dtype), data.outcome
    )
    evidence, factor = ridge.evidence(1.0, sd)
    return evidence + _constant(data, sd), ridge, factor


def first_components(
    data: ScalarData, draw: Draw, normals: Float[Array, "term rank"], corner: Any
) -> tuple[Array, Array, Array]:
    """Their white noise as an affine map of normals, its log-determinant, and the evidence.

    Outside a corner the white noise is the prior's, and the evidence is given that.
    """
    inside = slice(None) if corner is None else corner.ravel()
    if corner is not None:
        fields = jax.vmap(data.prior.space.colour)(draw.root, normals.at[:, inside].set(0))
        explained = jnp.einsum("tns,ts->n", data.images, draw.product * fields)
        data = data._replace(outcome=data.outcome - explained)
    evidence, ridge, factor = collapse(data, draw, corner)
    white, log_volume = ridge.transform(
        normals[:, inside].ravel(), data.noise_sd(draw.noise[0]), factor
    )
    return normals.at[:, inside].set(white.reshape(len(normals), -1)), log_volume, evidence


def probed_evidence(data: ScalarData, draw: Draw, key: PRNGKeyArray) -> Array:
    """log p(y | draw), with an unbiased gradient that costs less than the automatic one.

    For the outcome's covariance A, it is (aᵀ dA a − tr A⁻¹dA) / 2 with a = A⁻¹y. The trace is the
    sum of vᵀ dA v over the columns of a root of A⁻¹. Large images have a few random probes in
    their place (Hutchinson 1989), so that only as many images are transformed.
    """
    sd, held = data.noise_sd(draw.noise[0]), jax.lax.stop_gradient(draw)
    if data.solver is not None:
        evidence, rows = iterated.evidence_and_rows(data, held, key, _PROBES)
    elif _is_tall(data):
        return collapse(data, draw)[0]
    else:
        evidence, rows, design = _factored(data, held, key)
    signs = np.r_[1.0, -np.ones(len(rows) - 1)]

    def square(images: Array) -> Array:
        return jnp.square(_design(data, draw, images[:, None]).astype(sd.dtype)).sum()

    if is_small(data):
        slope, design = single_precision(((rows.T * signs) @ rows, design))
        surrogate = jnp.vdot(slope @ design, _design(data, draw, data.images)).astype(sd.dtype)
    else:
        # On a CPU, the gradient of a batch of transforms is several times slower than a loop's.
        probed, on_grid = (rows @ data.images).swapaxes(0, 1), isinstance(data.prior.space, Box)
        surrogate = signs @ each(square, probed, in_turn=on_grid) / 2
    surrogate += sd**2 * (signs @ jnp.square(rows).sum(axis=1)) / 2
    return evidence + _constant(data, sd) + _slope_of(surrogate)


def is_small(data: ScalarData) -> bool:
    """Whether all the images are transformed in less time than probes or a corner would save."""
    return data.solver is None and bool(data.images.size < _SMALL)


def has_corners(data: ScalarData) -> bool:
    is_direct = data.solver is None and isinstance(data.prior.space, Box)
    return is_direct and not (is_small(data) or _is_tall(data))


def leverages(data: ScalarData, draw: Draw) -> Float[Array, " rank"]:
    """The share of each frequency's variance that the data takes away, summed over the terms."""
    _, ridge, factor = collapse(data, draw)
    whitened = solve_triangular(factor, ridge.design / data.noise_sd(draw.noise[0]), lower=True)
    return jnp.square(whitened).reshape(-1, data.prior.space.rank).sum(axis=0)


def smallest_corner(leverage: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The one outside which the data says next to nothing, if there is any."""
    positions = np.arange(len(leverage)).reshape(shape)
    for share in _SHARES:
        corner = positions[tuple(slice(math.ceil(share * length)) for length in shape)]
        if leverage.sum() - leverage[corner].sum() < _NEGLIGIBLE:
            return corner
    return None


@jax.custom_jvp
def _slope_of(value: Array) -> Array:
    """Zero, with the value's derivative. The value itself is then never computed."""
    return jnp.zeros_like(value)


_slope_of.defjvps(lambda tangent, *_: tangent)


def _factored(data: ScalarData, draw: Draw, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """As `iterated.evidence_and_rows`, from the Gram matrix, and with the design."""
    evidence, ridge, factor = collapse(data, draw)
    sd, subjects = data.noise_sd(draw.noise[0]), len(data.outcome)
    if is_small(data):
        probes = jnp.eye(subjects)
    else:
        probes = jnp.sign(jax.random.normal(key, (subjects, _PROBES), jnp.float32)) / _PROBES**0.5
    rows = jnp.c_[solve_triangular(factor * sd, data.outcome, lower=True), probes]
    rows = solve_triangular(factor * sd, rows, lower=True, trans=1).T
    return evidence - _constant(data, sd), rows, ridge.design


def _constant(data: ScalarData, sd: Array) -> Array:
    """What a ridge's evidence leaves out: the flat scalar terms' share, and the normal's 2π."""
    subjects, columns = data.scalars.shape
    return columns * jnp.log(sd / subjects**0.5) - (subjects - columns) * jnp.log(2 * jnp.pi) / 2


def _is_tall(data: ScalarData) -> bool:
    return bool(len(data.outcome) > len(data.images) * data.prior.space.rank)


def _design(data: ScalarData, draw: Draw, images: Array, corner: Any = None) -> Array:
    """(term, row, site) images as (row, term · frequency) effects of the first components.

    Rounding to float32 is harmless here. In their Gram matrix it would be as large as faint noise.
    """
    space, root, images, product = single_precision(
        (data.prior.space, draw.root, images, draw.product)
    )
    fields = _weighted(images, product)
    if isinstance(space, Box):
        lowest, kept = (None, slice(None)) if corner is None else (corner.shape, corner.ravel())
        designs = _weighted(cosine_transform(fields, space.shape, lowest=lowest), root[:, kept])
    else:
        designs = jax.vmap(space.pull)(root, fields)
    return designs.swapaxes(0, 1).reshape(images.shape[1], -1)


def _weighted(rows: Float[Array, "term row size"], weights: Float[Array, "term size"]) -> Array:
    """Their product. A broadcast's gradient is a sum over rows, which is ten times as slow."""
    return rows * (jnp.ones((*rows.shape[:2], 1), rows.dtype) @ weights[:, None])
