"""Sums over each location's neighbours, in NumPy or on the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from imagereg.runtime.arrays import on_device
from imagereg.spatial.domain import Domain
from imagereg.spatial.graph import padded_rows
from imagereg.spatial.stencil import Stencil, stencil_of

# A location with few neighbours or none still needs a proper prior.
_SMALLEST_DEGREE = 0.25


class Graph(NamedTuple):
    """W as padded columns, scaled so that a typical row sums to 1, and the diagonal of D."""

    neighbours: Int[Array, "slot location"]
    weights: Float[Array, "slot location"]
    degree: Float[Array, " location"]
    stencil: Stencil | None = None  # W again, in the faster form that a large grid has


def build_graph(weights: sparse.csr_array, domain: Domain | None = None) -> Graph:
    """The graph of a symmetric weight matrix, on the host."""
    degree = weights.sum(axis=1)
    typical = np.median(degree[degree > 0]) if degree.any() else 1.0
    slots = (np.ascontiguousarray(part.T) for part in padded_rows(weights / typical))
    arrays: Any = (*slots, np.maximum(degree / typical, _SMALLEST_DEGREE))
    stencil = None if domain is None else stencil_of(weights / typical, domain)
    return Graph(*arrays)._replace(stencil=stencil)


def neighbour_mean(maps: Float[Array, "map location"], graph: Graph) -> Array:
    """Σ_k w_jk x_k / w_j+, for each map x."""
    if on_device((maps, graph)):
        return jax.vmap(_one_by_one, (0, None))(maps, graph) / graph.degree
    neighbours = maps.take(graph.neighbours, axis=-1)
    return np.einsum("...sj,sj->...j", neighbours, graph.weights) / graph.degree


@jax.jit
def neighbour_sum(values: Array, graph: Graph) -> Array:
    """Σ_k w_jk x_k, for a vector x. Slot by slot, it fuses into one pass."""
    if graph.stencil is not None:
        return graph.stencil @ values
    total = jnp.zeros(len(graph.degree), values.dtype)
    for slot, weight in zip(graph.neighbours, graph.weights, strict=True):
        total += weight * values.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return total


# A batched gather puts the batch last, and XLA then stops vectorising all that follows it:
# many times slower on a CPU than taking the maps one by one.
_one_by_one = jax.custom_batching.sequential_vmap(neighbour_sum)
