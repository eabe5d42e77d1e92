"""The geometry of a triangle mesh, measured along it."""

import hashlib
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from imagereg.spatial.domain import Domain

# Below this many vertices a mode, a dense eigensolver is the faster.
_VERTICES_PER_MODE = 6


class Harmonics(NamedTuple):
    """The first eigenpairs of the Laplace-Beltrami operator."""

    values: np.ndarray  # (mode,), rising, in 1 / length²
    vectors: np.ndarray  # (mode, location), each with a mean square of 1 over the area


_LAST: dict[bytes, Harmonics] = {}


def sides_of(faces: np.ndarray) -> np.ndarray:
    """The (side, 2) ends of the triangles' sides, the lower first. A shared edge comes twice."""
    return np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)


def triangles_inside(domain: Domain, faces: np.ndarray) -> np.ndarray:
    """Those that lie wholly in the mask, with the locations' positions as their corners."""
    corners = domain.scatter(np.arange(domain.size), fill=-1)[faces]
    return corners[(corners >= 0).all(axis=1)]


def edge_lengths(domain: Domain) -> tuple[sparse.csr_array, np.ndarray]:
    """The edges of the triangles that touch the mask, and each location's row among them."""
    points, faces, rows = _touching(domain)
    first, second = np.unique(sides_of(faces), axis=0).T.astype(np.int32)
    lengths = np.maximum(np.linalg.norm(points[first] - points[second], axis=1), 1e-12)
    return sparse.csr_array((lengths, (first, second)), shape=(len(points),) * 2), rows


def harmonics(domain: Domain, number: int) -> Harmonics:
    """By linear finite elements with lumped mass. The last mesh's are kept for the next fit."""
    points, faces, rows = _touching(domain)
    parts = (points, faces, rows, np.array(number))
    digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
    if digest not in _LAST:
        stiffness, mass = finite_elements(points, faces)
        scale = sparse.diags_array(mass**-0.5)
        values, vectors = smallest_eigenpairs(scale @ stiffness @ scale, number, 1 / mass.sum())
        vectors = scale @ vectors * np.sqrt(mass.sum())
        _LAST.clear()
        _LAST[digest] = Harmonics(values, np.ascontiguousarray(vectors[rows].T))
    return _LAST[digest]


def _touching(domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    assert domain.vertices is not None
    assert domain.faces is not None
    faces = domain.faces[domain.mask[domain.faces].any(axis=1)]
    used = np.union1d(faces, domain.index)
    return domain.vertices[used], used.searchsorted(faces), used.searchsorted(domain.index)


def finite_elements(points: np.ndarray, faces: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The cotangent Laplacian, ∫ ∇φ_i·∇φ_j, and the area that belongs to each vertex."""
    sides = points[np.roll(faces, 1, axis=1)] - points[np.roll(faces, 2, axis=1)]
    products = sides @ sides.mT
    areas = np.sqrt(np.maximum(np.linalg.det(products[:, :2, :2]), 0)) / 2
    # A triangle with next to no area would be infinitely stiff.
    typical = np.median(areas[areas > 0]) if areas.any() else 1.0
    areas = np.maximum(areas, 1e-3 * typical)
    entries = (products / (4 * areas[:, None, None])).ravel()
    places = (faces.repeat(3, axis=1).ravel(), np.tile(faces, 3).ravel())
    mass = np.bincount(faces.ravel(), areas.repeat(3) / 3, len(points))
    stiffness = sparse.csr_array((entries, places), shape=(len(points),) * 2)
    return stiffness, np.where(mass > 0, mass, typical)


def smallest_eigenpairs(
    laplacian: sparse.csr_array, number: int, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rising eigenvalues, and orthonormal columns. `shift` should be small beside the second."""
    if (size := laplacian.shape[0]) <= _VERTICES_PER_MODE * number:
        values, vectors = linalg.eigh(laplacian.toarray(), driver="evd")
    else:
        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(laplacian.tocsc(), number, sigma=-shift, v0=start)
    order = np.argsort(values)[:number]
    return np.maximum(values[order], 0), vectors[:, order]
