"""A grid's neighbour sums as shifts of its whole box, which vectorise where gathers do not."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from imagereg.runtime.arrays import runs_in_jax
from imagereg.spatial.domain import Domain

# A box with more than this many cells to a location is slower than the matrix.
_EMPTIEST = 4


class Stencil(NamedTuple):
    """A matrix whose entries depend only on the shift between two cells of a flattened box."""

    source: Any  # (cell,): the location in each, or one past the last
    cells: Any  # (location,): counted from the first location's
    starts: Any  # (shift,): the cell that each shift takes the first location to
    weights: Any  # (shift,)
    span: Any  # (0, cell): as long as from the first location's cell to the last's

    def __matmul__(self, values: Float[Array, " location"]) -> Float[Array, " location"]:
        box, length = _at(jnp.pad(values, (0, 1)), self.source), self.span.shape[1]

        def add(total: Array, shift: tuple[Array, Array]) -> tuple[Array, None]:
            moved = jax.lax.dynamic_slice_in_dim(
                box, shift[0], length, allow_negative_indices=False
            )
            return total + shift[1] * moved, None

        # Without a loop, XLA would fuse the shifts into the last gather, and not vectorise them.
        shifts, unroll = (self.starts, self.weights), max(len(self.starts) // 2, 1)
        total = jax.lax.scan(add, jnp.zeros(length, values.dtype), shifts, unroll=unroll)[0]
        return _at(total, self.cells)


def stencil_of(matrix: sparse.csr_array, domain: Domain) -> Stencil | None:
    """That of a grid's neighbour weights, where it is the faster form."""
    if domain.kind != "grid" or not runs_in_jax(domain.size) or not matrix.nnz:
        return None
    voxels = np.argwhere(domain.mask)
    # An empty rim keeps a shift from wrapping round to the far side.
    shape = np.ptp(voxels, axis=0) + 2
    cells = np.ravel_multi_index(tuple((voxels - voxels.min(axis=0)).T), shape)
    cells -= cells[0]
    if cells[-1] >= _EMPTIEST * domain.size:
        return None
    shifts = cells[matrix.indices] - np.repeat(cells, np.diff(matrix.indptr))
    reach = shifts.max()
    weights = np.zeros(2 * reach + 1)
    weights[shifts + reach] = matrix.data
    source = np.full(cells[-1] + 1 + 2 * reach, domain.size, np.int32)
    source[cells + reach] = np.arange(domain.size)
    starts, span = np.flatnonzero(weights).astype(np.int32), np.empty((0, cells[-1] + 1), np.int8)
    return Stencil(source, cells.astype(np.int32), starts, weights[starts], span)


def _at(values: Array, where: Array) -> Array:
    return values.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)
