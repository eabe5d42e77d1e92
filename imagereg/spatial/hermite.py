"""Orthonormal bases from the kernel exp{−a(‖u‖² + ‖v‖²) − b‖u − v‖²}, on any mask.

Along one axis the eigenfunctions are exp(−cx²) H_k(√(2c) x) with c = √(a² + 2ab), and the
eigenvalues fall as (b / (a + b + c))^k. In several axes they are products, ordered by total
degree. Coordinates are centred, and scaled so that the longest axis runs from −1 to 1.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from imagereg.spatial.domain import Domain

DECAY = 0.01  # a

_REFERENCE_SIZE = 1140
_REFERENCE_DEGREE = {1: 100, 2: 40, 3: 17}
# Beyond the upper bound the envelope exp(−c‖v‖²) starves the edge of the image.
_ROUGHNESS_RANGE = (0.5, 300.0)
_DEPENDENT = 1e-8
_BLOCK_ENTRIES = 2**19


@dataclass(frozen=True, eq=False)
class DenseBasis:
    """Orthonormal columns, as (location, basis)."""

    matrix: np.ndarray

    def project(self, images: np.ndarray) -> np.ndarray:
        """(row, location) to (row, basis)."""
        parts = row_blocks(len(images), len(self.matrix), 2**23)
        return np.concatenate([images[rows] @ self.matrix for rows in parts])

    def expand(self, coef: np.ndarray) -> np.ndarray:
        """(row, basis) to (row, location)."""
        return coef @ self.matrix.T


@dataclass(frozen=True, eq=False)
class GridBasis:
    """Mixtures of products of functions of one axis, applied an axis at a time.

    That costs a location about `degree` operations, where a matrix would cost degree³ / 6.
    """

    mask: np.ndarray  # three axes, cropped
    axes: tuple[np.ndarray, ...]  # each (position, degree)
    products: np.ndarray  # the products in use, as flat indices over the axes' degrees
    mixing: np.ndarray | None = None  # (product, basis); none where the products are orthonormal

    def project(self, images: np.ndarray) -> np.ndarray:
        """(row, location) to (row, basis)."""
        first, second, third = self.axes
        coef, inside = np.empty((len(images), len(self.products))), np.flatnonzero(self.mask)
        for rows in row_blocks(len(images), self.mask.size):
            grid = values = images[rows].astype(float)
            if len(inside) < self.mask.size:
                grid = np.zeros((len(values), self.mask.size))
                grid[:, inside] = values
            grid = first.T @ grid.reshape(len(values), len(first), -1)
            grid = second.T @ grid.reshape(-1, len(second), len(third))
            grid = grid.reshape(-1, len(third)) @ third
            coef[rows] = grid.reshape(len(values), -1)[:, self.products]
        return coef if self.mixing is None else coef @ self.mixing

    def expand(self, coef: np.ndarray) -> np.ndarray:
        """(row, basis) to (row, location), in the precision of `coef`."""
        # Large entries of the mixing cancel one another, which needs double precision.
        mixed = coef if self.mixing is None else coef @ self.mixing.T
        first, second, third = (axis.astype(mixed.dtype) for axis in self.axes)
        degrees, inside = [axis.shape[1] for axis in self.axes], np.flatnonzero(self.mask)
        images = np.empty((len(coef), len(inside)), coef.dtype)
        for rows in row_blocks(len(coef), self.mask.size):
            number = len(mixed[rows])
            grid = np.zeros((number, math.prod(degrees)), mixed.dtype)
            grid[:, self.products] = mixed[rows]
            grid = grid.reshape(-1, degrees[2]) @ third.T
            grid = second @ grid.reshape(-1, degrees[1], len(third))
            grid = (first @ grid.reshape(number, degrees[0], -1)).reshape(number, -1)
            images[rows] = grid if len(inside) == self.mask.size else grid.take(inside, axis=1)
        return images


Basis = DenseBasis | GridBasis


def row_blocks(rows: int, width: int, entries: int = _BLOCK_ENTRIES) -> list[slice]:
    """Slices of rows that hold about `entries` values each."""
    step = max(entries // width, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


def hermite_basis(domain: Domain, roughness: float, degree: int) -> Basis:
    """The eigenfunctions up to a total degree, orthonormalised on the domain from coarse to fine.

    `roughness` is the kernel's b. Functions that the earlier ones determine are dropped.
    """
    envelope, coords = _envelope(roughness), unit_coordinates(domain)
    coords = np.pad(coords, ((0, 0), (3 - coords.shape[1], 0)))
    values, places = zip(*(np.unique(x, return_inverse=True) for x in coords.T), strict=True)
    axes = tuple(_axis_functions(x, envelope, degree) for x in values)
    sizes = [axis.shape[1] for axis in axes]
    orders = (k for k in itertools.product(*map(range, sizes)) if sum(k) <= degree)
    powers = np.array(sorted(orders, key=sum)).T
    if domain.kind != "grid":
        first, second, third = (f[i][:, k] for f, i, k in zip(axes, places, powers, strict=True))
        matrix = first * second * third
        for _ in range(2):
            matrix = matrix @ orthonormaliser(matrix.T @ matrix)[0]
        return DenseBasis(matrix)
    mask = np.zeros([len(x) for x in values], bool)
    mask[places] = True
    basis = GridBasis(mask, axes, np.ravel_multi_index(tuple(powers), sizes))
    mixing = np.eye(powers.shape[1])
    # The second pass removes the rounding error of the first.
    for _ in range(0 if mask.all() else 2):
        identity, parts = np.eye(mixing.shape[1]), row_blocks(mixing.shape[1], domain.size, 2**23)
        gram = np.concatenate([basis.project(basis.expand(identity[rows])) for rows in parts])
        mixing = mixing @ orthonormaliser(gram)[0]
        basis = replace(basis, mixing=mixing)
    return basis


def orthonormaliser(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt in order, from AᵀA: T for which AT is orthonormal, and the columns kept."""
    size = len(gram)
    inverse, kept = np.zeros((size, size)), np.zeros(size, bool)
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    gram = gram / norms / norms[:, None]
    for j in range(size):
        overlap = inverse[:j, :j] @ gram[j, :j]
        weights, left = np.r_[-overlap @ inverse[:j, :j], 1.0], gram[j, j] - overlap @ overlap
        # What is left must stand clear of the rounding error, which grows with the weights.
        if left > max(_DEPENDENT, 1e-12 * weights @ weights):
            inverse[j, : j + 1], kept[j] = weights / np.sqrt(left), True
    return (inverse[kept] / norms).T, kept


def degree_for(domain: Domain, roughness: float, ratio: float) -> int:
    """The least degree that holds `ratio` of the kernel's variance in a larger reference basis."""
    axes = max(int((np.ptp(domain.coords, axis=0) > 0).sum()), 1)
    axes = min(axes, domain.mask.ndim) if domain.kind == "grid" else axes
    degrees = np.arange(_REFERENCE_DEGREE[axes] + 1)
    counts = np.array([math.comb(k + axes - 1, axes - 1) for k in degrees])
    shares = counts * (roughness / (DECAY + roughness + _envelope(roughness))) ** degrees
    total = np.cumsum(shares[np.cumsum(counts) <= min(_REFERENCE_SIZE, domain.size)])
    return int(np.searchsorted(total, ratio * total[-1]))


def estimate_roughness(domain: Domain, images: np.ndarray) -> float:
    """The kernel's b, from how the covariance between subjects' images falls with distance.

    Nearer neighbours are compared with farther ones, never with the location itself, so white
    noise has no say. Images with no smooth part get the smoothest kernel.
    """
    coords, (low, high) = unit_coordinates(domain), _ROUGHNESS_RANGE
    neighbours = min((5, 21, 57)[coords.shape[1] - 1], domain.size)
    if neighbours < 3:
        return low
    centres = np.unique(np.linspace(0, domain.size - 1, 400).astype(int))
    tree = KDTree(coords, balanced_tree=False)
    distance, found = tree.query(coords[centres], neighbours)
    sample = images[:: -(-len(images) // 64)].astype(float)
    sample = np.ascontiguousarray((sample - sample.mean(axis=0)).T)
    products = np.einsum("cs,cns->ns", sample[centres], sample[found[:, 1:]])
    near, far = (part.mean(axis=0) for part in np.array_split(products, 2))
    close, distant = (part.mean() for part in np.array_split(distance.T[1:] ** 2, 2))
    if near.mean() <= 3 * near.std() / np.sqrt(len(near)) or distant <= close:
        return low
    fall = np.log(near.mean() / max(far.mean(), 1e-3 * near.mean()))
    return float(f"{np.clip(fall / (distant - close), low, high):.2g}")


def unit_coordinates(domain: Domain) -> np.ndarray:
    """(location, axis), along a grid's own axes, with the longest from −1 to 1."""
    coords = np.argwhere(domain.mask) * domain.spacing if domain.kind == "grid" else domain.coords
    centred = coords - (coords.min(axis=0) + coords.max(axis=0)) / 2
    return centred / (np.abs(centred).max() or 1)


def _envelope(roughness: float) -> float:
    return math.sqrt(DECAY**2 + 2 * DECAY * roughness)


def _axis_functions(x: np.ndarray, envelope: float, degree: int) -> np.ndarray:
    """The Hermite functions of one axis after Gram-Schmidt on the points x.

    Their recurrence is normalised on the points, not on the whole line: over [−1, 1] alone the
    high degrees are otherwise dependent to rounding.
    """
    functions = np.zeros((len(x), min(degree + 1, len(x))))
    following = np.exp(-envelope * x**2)
    for k in range(functions.shape[1]):
        for _ in range(2):
            following = following - functions @ (following @ functions)
        functions[:, k] = following / linalg.norm(following)
        following = x * functions[:, k]
    return functions
