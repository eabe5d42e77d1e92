"""Whiten a random field by predicting each location from a few earlier ones.

The locations are put in a random order, so that early ones are far apart and carry the broad
correlations (Vecchia 1988, JRSS B 50, 297; Guinness 2018, Technometrics 60, 415). The result is a
normal distribution in its own right, with a sparse root of its precision, on any domain and mask.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from imagereg.spatial.domain import Domain
from imagereg.spatial.surface import edge_lengths

_BLOCK_ENTRIES = 2**22
# Fewer fields than this are gathered faster one at a time.
_FEWEST_TOGETHER = 8


class Whitener(NamedTuple):
    """A triangular root of a precision matrix, as each row's columns and values."""

    neighbours: Any  # (location, slot): earlier locations, and last the location itself
    weights: Any  # (location, slot)

    def matrix(self) -> sparse.csr_array:
        """The same map, on the host."""
        size, slots = self.weights.shape
        parts = (self.weights.ravel(), self.neighbours.ravel(), slots * np.arange(size + 1))
        return sparse.csr_array(parts, shape=(size, size))

    def apply(self, fields: Float[Array, "*batch location"]) -> Float[Array, "*batch location"]:
        if fields.ndim > 1 and 0 < len(fields) < _FEWEST_TOGETHER:
            return jax.lax.map(self.apply, fields)
        # Without the barrier, what makes the fields is worked out again for each neighbour.
        fields = jax.lax.optimization_barrier(fields)
        gathered = jnp.moveaxis(fields, -1, 0).at[self.neighbours]
        values = gathered.get(mode="promise_in_bounds", wrap_negative_indices=False)
        weights = jnp.expand_dims(self.weights, tuple(range(2, values.ndim)))
        return jnp.moveaxis(jnp.sum(weights * values, axis=1), 0, -1)


def earlier_neighbours(domain: Domain, number: int) -> np.ndarray:
    """Each location's nearest earlier ones, with -1 for none, and then the location itself.

    On a surface, nearness is measured along the edges.
    """
    order = np.random.default_rng(0).permutation(domain.size)
    search = _along_mesh if domain.kind == "surface" else _in_space
    found = search(domain, order, min(number, domain.size - 1))
    neighbours = np.empty((domain.size, found.shape[1] + 1), np.int32)
    neighbours[order] = np.c_[np.where(found >= 0, order[found], -1), order]
    return neighbours


def prediction_weights(
    covariance: Float[Array, "location slot slot"], present: Array
) -> Float[Array, "location slot"]:
    """The weights that give the last slot's standardised error, given the others present."""
    identity = jnp.eye(present.shape[1], dtype=covariance.dtype)
    root = jnp.linalg.cholesky(
        jnp.where(present[:, None] & present[..., None], covariance, identity),
        symmetrize_input=False,
    )
    last = jnp.broadcast_to(identity[-1], present.shape)[..., None]
    return solve_triangular(root, last, lower=True, trans=1)[..., 0]


def _in_space(domain: Domain, order: np.ndarray, number: int) -> np.ndarray:
    points, found, start = domain.coords[order], np.full((len(order), number), -1), 1
    while start < len(order):
        # Four in five of the candidates are earlier, so twice as many as are needed will do.
        stop = min(max(start + start // 4, 2 * number + 1), len(order))
        candidates = KDTree(points[:stop]).query(points[start:stop], min(2 * number + 1, stop))[1]
        earlier = candidates < np.arange(start, stop)[:, None]
        first = np.argsort(~earlier, axis=1, kind="stable")[:, :number]
        found[start:stop] = np.take_along_axis(np.where(earlier, candidates, -1), first, axis=1)
        start = stop
    return found


def _along_mesh(domain: Domain, order: np.ndarray, number: int) -> np.ndarray:
    (edges, rows), found = edge_lengths(domain), np.full((len(order), number), -1)
    step, start = edges.data.mean() if edges.nnz else 1.0, 1
    while start < len(order):
        stop = min(start + max(min(start, _BLOCK_ENTRIES // edges.shape[0]), number), len(order))
        # Twice the radius that holds enough earlier vertices on an even mesh.
        reach = 2 * step * np.sqrt(number * len(order) / start / np.pi)
        distances = csgraph.dijkstra(edges, False, rows[order[start:stop]], limit=reach)
        distances = distances[:, rows[order[:stop]]]
        distances[np.arange(stop) >= np.arange(start, stop)[:, None]] = np.inf
        nearest = np.argpartition(distances, number - 1, axis=1)[:, :number]
        reached = np.isfinite(np.take_along_axis(distances, nearest, axis=1))
        found[start:stop], start = np.where(reached, nearest, -1), stop
    return found
