"""Smooth bases of adjustable width: Gaussian bumps at knots, or heat kernels on a surface."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from imagereg.spatial.domain import Domain
from imagereg.spatial.graph import laplacian_eigenvectors

_LLOYD_STEPS = 20


class BasisFamily(NamedTuple):
    """One basis for each bandwidth b. A larger b is rougher, and `natural` suits the spacing."""

    squared_distance: np.ndarray | None  # (location, knot)
    spectrum: tuple[np.ndarray, np.ndarray] | None
    natural: float

    def at(self, bandwidth: float) -> np.ndarray:
        """(location, knot) values: exp(−b‖v − knot‖²), or eigenvectors times exp(−λ/4b)."""
        if self.spectrum is None:
            return np.exp(-bandwidth * np.asarray(self.squared_distance))
        values, vectors = self.spectrum
        return vectors * np.exp(-values / (4 * bandwidth))


def basis_family(domain: Domain, number: int) -> BasisFamily:
    """`number` functions on a domain. Distance through space would jump a surface's folds."""
    if domain.kind == "surface":
        values, vectors = laplacian_eigenvectors(domain, number)
        return BasisFamily(None, (values, vectors), max(float(values[-1]), 1e-6) / 6)
    knots = place_knots(domain.coords, number)
    squared = cdist(domain.coords, knots, "sqeuclidean")
    gap = np.median(KDTree(knots).query(knots, 2)[0][:, 1]) ** 2 if number > 1 else squared.max()
    return BasisFamily(squared, None, 1 / float(gap or 1))


def place_knots(coords: np.ndarray, number: int) -> np.ndarray:
    """Evenly spread (knot, axis) points in any shape: farthest points, relaxed by k-means."""
    knots = farthest_first(coords, number, from_rim=True)
    for _ in range(_LLOYD_STEPS):
        cell = KDTree(knots).query(coords)[1]
        sizes = np.bincount(cell, minlength=number)[:, None]
        sums = np.stack([np.bincount(cell, axis, number) for axis in coords.T], axis=1)
        knots = np.where(sizes > 0, sums / np.maximum(sizes, 1), knots)
    return knots


def farthest_first(coords: np.ndarray, number: int, *, from_rim: bool) -> np.ndarray:
    """Points that are each the farthest from those before, starting at the rim or in the middle."""
    outwards = np.square(coords - coords.mean(axis=0)).sum(axis=1)
    chosen, nearest = [outwards.argmax() if from_rim else outwards.argmin()], np.inf
    while len(chosen) < number:
        nearest = np.minimum(nearest, np.square(coords - coords[chosen[-1]]).sum(axis=1))
        chosen.append(np.argmax(nearest))
    return coords[chosen]
