"""A sweep's random numbers, and the draws that are made from them."""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from imagereg.components.bits import levels_of

Shapes = dict[str, tuple[int, ...]]

# The constants of Threefry-2x32 with 20 rounds (Salmon et al. 2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


class Variates(NamedTuple):
    """Independent standard variates, by the name of the block that uses them."""

    normal: dict[str, Array]
    uniform: dict[str, Array]


def draw_variates(key: PRNGKeyArray, normal: Shapes, uniform: Shapes) -> Variates:
    """From one call to the generator, which costs more to compile and to run than a block does.

    Single precision is half as dear, and its rounding is far below the Monte Carlo error.
    """
    normals, uniforms = (-(-sum(map(math.prod, part.values())) // 2) for part in (normal, uniform))

    def half(start: Array) -> tuple[Array, Array]:
        bits = random_bits(key, start + jnp.arange(normals + uniforms, dtype=jnp.uint32))
        flat = levels_of(bits)
        return math.sqrt(2) * jax.lax.erf_inv(2 * flat[:normals] - 1), flat[normals:]

    # Without a loop round it, the compiler copies the generator into every block that uses it.
    gaussian, flat = jax.lax.map(half, jnp.array([0, normals + uniforms], jnp.uint32))
    return Variates(_parts(gaussian.ravel(), normal), _parts(flat.ravel(), uniform))


def random_bits(key: PRNGKeyArray, positions: Array) -> Array:
    """Entries of `jax.random.bits`, in one kernel. On a CPU, JAX's own takes twice as long."""
    words = jax.random.key_data(key)
    keys = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    left, right = keys[0], keys[1] + positions
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            left += right
            right = left ^ (right << rotation | right >> (32 - rotation))
        left, right = left + keys[block % 3], right + keys[(block + 1) % 3] + block
    return left ^ right


def beta_from(uniform: Float[Array, " total"], first: Array) -> Array:
    """Beta(first, total − first) for whole numbers: a share of a sum of exponentials."""
    logs = jnp.log(uniform)
    return (logs * (jnp.arange(len(logs)) < first)).sum() / logs.sum()


def gamma_from(uniform: Array, normal: Array, count: int) -> Array:
    """Gamma(1 + count/2, 1), as 1 + count // 2 exponentials and, if count is odd, half a χ²."""
    return -jnp.log(uniform.astype(jnp.float32)).sum(axis=0) + count % 2 * normal**2 / 2


def gaussian_from(
    noise: Float[Array, "*batch size"],
    precision: Float[Array, "size size"],
    shift: Float[Array, "*batch size"],
) -> Float[Array, "*batch size"]:
    """N(Q⁻¹b, Q⁻¹), for one precision Q and a shift b, or a row for each of several."""
    root = cholesky(precision)
    white = solve_root(root, jnp.atleast_2d(shift).T) + jnp.atleast_2d(noise).T
    return solve_root(root, white, transposed=True).T.reshape(shift.shape)


def cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The lower factor. LAPACK reads columns, so a symmetric matrix's transpose saves a copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def solve_root(root: Array, columns: Array, *, transposed: bool = False) -> Array:
    """L⁻¹, or L⁻ᵀ, times some columns."""
    return jax.lax.linalg.triangular_solve(
        root, columns, left_side=True, lower=True, transpose_a=transposed
    )


def metropolis(
    density: Callable, propose: Callable, start: tuple[Any, Array, Any], moves: Any, uniform: Array
) -> tuple[Any, Any, Array]:
    """Symmetric proposals in turn. Gives the last point, its by-product and the share accepted.

    `density` gives a point's log-density and a by-product, and `start` is a point with those two.
    """

    def step(current: Any, draws: Any) -> tuple[Any, Array]:
        proposed = propose(current[0], draws[0])
        candidate = (proposed, *density(proposed))
        accept = draws[1] < candidate[1] - current[1]
        chosen = jax.tree.map(lambda new, old: jnp.where(accept, new, old), candidate, current)
        return chosen, accept

    (point, _, extra), accepted = jax.lax.scan(step, start, (moves, jnp.log(uniform)))
    return point, extra, accepted.mean()


def _parts(flat: Array, shapes: Shapes) -> dict[str, Array]:
    bounds = pairwise(accumulate(map(math.prod, shapes.values()), initial=0))
    return {
        name: flat[start:end].astype(float).reshape(shape)
        for (name, shape), (start, end) in zip(shapes.items(), bounds, strict=True)
    }
