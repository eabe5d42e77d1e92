"""Neighbourhood graphs on a domain, their colourings and their Laplacians."""

import itertools
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from imagereg.spatial.domain import Domain
from imagereg.spatial.surface import sides_of, smallest_eigenpairs

_NEAREST_POINTS = {1: 2, 2: 8, 3: 12}
# A fit asks for its domain's graph in several places.
_KNOWN: WeakKeyDictionary[Domain, sparse.csr_array] = WeakKeyDictionary()


def neighbour_weights(domain: Domain) -> sparse.csr_array:
    """Symmetric weights w = exp(−distance), with distance in typical spacings.

    Voxels are neighbours if they share a face or an edge (2, 8 or 18 of them), vertices if
    they share an edge of the mesh, points if either is among the other's nearest, and the
    locations of profiles if they follow each other on a line.
    """
    if domain not in _KNOWN:
        _KNOWN[domain] = _weights(domain)
    return _KNOWN[domain].copy()


def _weights(domain: Domain) -> sparse.csr_array:
    pairs = {
        "grid": _grid_pairs,
        "points": _point_pairs,
        "surface": _mesh_pairs,
        "profiles": _line_pairs,
    }[domain.kind]
    edges = np.sort(pairs(domain), axis=1)
    edges = edges[(edges[:, 0] >= 0) & (edges[:, 0] != edges[:, 1])]
    # Sorting is many times faster than `np.unique`, which hashes.
    keys = np.sort(edges[:, 0] * domain.size + edges[:, 1])
    first, second = np.divmod(keys[np.diff(keys, prepend=-1) > 0], domain.size)
    distance = np.linalg.norm(domain.coords[first] - domain.coords[second], axis=1)
    if domain.kind == "grid":
        spacing = domain.spacing.min()
    else:
        spacing = np.median(distance[distance > 0]) if distance.any() else 1.0
    # The cap keeps a far-off point from having a prior variance without bound.
    weight = np.exp(-np.minimum(distance / spacing, 3))
    upper = sparse.csr_array((weight, (first, second)), shape=(domain.size, domain.size))
    return upper + upper.T


def touching(domain: Domain, some: np.ndarray, reach: int) -> sparse.csr_array:
    """Which of some locations, given as rising positions, are adjacent.

    Voxels are if they differ by one step along at most `reach` axes.
    """
    if domain.kind != "grid":
        # A point's nearest may be far away. From three spacings on, their weights are at this cap.
        least = 1.000001 * np.exp(-3) * (domain.kind != "surface")
        return neighbour_weights(domain)[some][:, some] > least
    pairs = _grid_pairs(domain.restrict(np.bincount(some, minlength=domain.size) > 0), reach)
    ends = tuple(pairs[pairs[:, 1] >= 0].T)
    upper = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(len(some), len(some)))
    return upper + upper.T


def colour(weights: sparse.csr_array) -> np.ndarray:
    """Number the locations greedily, so that no two neighbours share a number."""
    starts, neighbours = weights.indptr.tolist(), weights.indices.tolist()
    colours = [-1] * weights.shape[0]
    for location in range(len(colours)):
        taken = {colours[k] for k in neighbours[starts[location] : starts[location + 1]]}
        colours[location] = next(c for c in itertools.count() if c not in taken)
    return np.array(colours)


def padded_rows(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A sparse matrix as dense (row, slot) arrays of columns and values, padded with zeros."""
    lengths = np.diff(matrix.indptr)
    used = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    columns, values = np.zeros(used.shape, np.int32), np.zeros(used.shape)
    columns[used], values[used] = matrix.indices, matrix.data
    return columns, values


def local_average(weights: sparse.csr_array) -> sparse.csr_array:
    """The matrix that averages each location with its neighbours."""
    closed = weights + np.exp(-1) * sparse.eye_array(weights.shape[0])
    return sparse.csr_array(sparse.diags_array(1 / closed.sum(axis=1)) @ closed)


def laplacian_eigenvectors(domain: Domain, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The smallest eigenvalues of the graph Laplacian, and their orthonormal (location, basis)."""
    weights = neighbour_weights(domain)
    return smallest_eigenpairs(sparse.diags_array(weights.sum(axis=1)) - weights, number, 1e-3)


def _numbering(domain: Domain) -> np.ndarray:
    return domain.scatter(np.arange(domain.size), fill=-1)


def _grid_pairs(domain: Domain, reach: int = 2) -> np.ndarray:
    padded = np.pad(_numbering(domain), 1, constant_values=-1)
    voxels, own = np.argwhere(domain.mask) + 1, np.arange(domain.size)
    origin = (0,) * domain.mask.ndim
    steps = itertools.product((-1, 0, 1), repeat=len(origin))
    forward = [step for step in steps if step > origin and np.count_nonzero(step) <= reach]
    return np.concatenate([np.c_[own, padded[tuple((voxels + step).T)]] for step in forward])


def _mesh_pairs(domain: Domain) -> np.ndarray:
    return sides_of(_numbering(domain)[domain.faces])


def _line_pairs(domain: Domain) -> np.ndarray:
    return np.concatenate([np.c_[own[:-1], own[1:]] for own in domain.line_members.values()])


def _point_pairs(domain: Domain) -> np.ndarray:
    nearest = min(_NEAREST_POINTS[domain.coords.shape[1]] + 1, domain.size)
    _, found = KDTree(domain.coords).query(domain.coords, nearest)
    return np.c_[np.repeat(np.arange(domain.size), nearest), np.ravel(found)]
