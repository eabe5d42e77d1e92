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


def edge_lengths(domain: Domain) -> tuple[sparse.csr_array, np.ndarray]:
    """The edges of the triangles that touch the mask, and each location's row among them."""
    points, faces, rows = _touching(domain)
    pairs = np.concatenate([faces[:, [0, 1]], faces[:, [1, 2]], faces[:, [2, 0]]])
    first, second = np.unique(np.sort(pairs, axis=1), axis=0).T.astype(np.int32)
    lengths = np.maximum(np.linalg.norm(points[first] - points[second], axis=1), 1e-12)
    return sparse.csr_array((lengths, (first, second)), shape=(len(points),) * 2), rows


def harmonics(domain: Domain, number: int) -> Harmonics:
    """By linear finite elements with lumped mass. The last mesh's are kept for the next fit."""
    points, faces, rows = _touching(domain)
    parts = (points, faces, rows, np.array(number))
    digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
    if digest not in _LAST:
        values, vectors = _eigenpairs(*finite_elements(points, faces), number)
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


def _eigenpairs(
    stiffness: sparse.csr_array, mass: np.ndarray, number: int
) -> tuple[np.ndarray, np.ndarray]:
    scale, number = sparse.diags_array(mass**-0.5), min(number, len(mass))
    operator = scale @ stiffness @ scale
    if len(mass) <= _VERTICES_PER_MODE * number:
        values, vectors = linalg.eigh(operator.toarray(), driver="evd")
    else:
        start = np.random.default_rng(0).normal(size=len(mass))
        values, vectors = eigsh(operator.tocsc(), number, sigma=-1 / mass.sum(), v0=start)
    order = np.argsort(values)[:number]
    return np.maximum(values[order], 0), scale @ vectors[:, order] * np.sqrt(mass.sum())
