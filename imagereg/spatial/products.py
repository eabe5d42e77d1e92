"""Products with a large (subject, entry) matrix, which `vmap` turns into one pass over it.

Left to itself, XLA multiplies a few rows by a wide matrix at a third of the speed of these forms.
They have no reverse-mode derivative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from imagereg.runtime.arrays import on_device

Images = Float[Array, "subject entry"]
Product = Callable[[Images, Array], Array]

_LANES = 8
_BLOCK = 256
_FEW = 64  # rows, above which repacking is a small part of a product


def project(images: Images, coef: Float[Array, "... entry"]) -> Float[Array, "... subject"]:
    """Mβ, in the precision of M."""
    if on_device((images, coef)):
        return _project(images, coef)
    return _by_rows(lambda images, rows: (images @ rows.T).T, images, coef)


def back_project(images: Images, dual: Float[Array, "... subject"]) -> Float[Array, "... entry"]:
    """Mᵀr, in the precision of M."""
    if on_device((images, dual)):
        return _back_project(images, dual)
    return _by_rows(lambda images, rows: (images.T @ rows.T).T, images, dual)


def _by_rows(product: Product, images: Images, values: Array) -> Array:
    """A product with (row, ·) values, for any leading axes."""
    rows = values.reshape(-1, values.shape[-1]).astype(images.dtype)
    whole = product(images, rows)
    whole = whole.reshape(*values.shape[:-1], whole.shape[-1])  # there may be no rows
    return whole.astype(values.dtype).copy()  # in C order


def _batched(product: Product) -> Product:
    """Under `vmap`, all of a batch share the images."""

    @jax.custom_batching.custom_vmap
    def call(images: Images, values: Array) -> Array:
        return _by_rows(product, images, values)

    @call.def_vmap
    def _(size: int, is_batched: list[bool], images: Images, values: Array) -> tuple[Array, bool]:
        if is_batched[0]:
            raise NotImplementedError("The images of a batched product must be shared.")
        return call(images, values), True

    return call


@_batched
def _project(images: Images, coef: Float[Array, "row entry"]) -> Float[Array, "row subject"]:
    if len(coef) == 1:
        return images @ coef[0]
    # The barriers keep XLA from folding the transposes back into the product.
    columns = jnp.pad(coef, ((0, -len(coef) % _LANES), (0, 0))).T
    product = images @ jax.lax.optimization_barrier(columns)
    return jax.lax.optimization_barrier(product).T[: len(coef)]


@_batched
def _back_project(images: Images, dual: Float[Array, "row subject"]) -> Float[Array, "row entry"]:
    if not 1 < len(dual) <= _FEW or images.shape[1] < _BLOCK:
        return dual @ images
    return jax.lax.platform_dependent(images, dual, cpu=_in_blocks, default=lambda m, r: r @ m)


def _in_blocks(images: Images, dual: Array) -> Array:
    """A CPU repacks the images for the product, which is quick while they are in its cache."""

    def fill(number: Array, product: Array) -> Array:
        start = jnp.minimum(number * _BLOCK, images.shape[1] - _BLOCK)
        block = dual @ jax.lax.dynamic_slice_in_dim(images, start, _BLOCK, axis=1)
        return jax.lax.dynamic_update_slice_in_dim(product, block, start, axis=1)

    empty = jnp.zeros((len(dual), images.shape[1]), images.dtype)
    return jax.lax.fori_loop(0, -(-images.shape[1] // _BLOCK), fill, empty)
