"""Orthonormal bases from the kernel exp{−a(‖u‖² + ‖v‖²) − b‖u − v‖²}, on any mask.

Along one axis the eigenfunctions are exp(−cx²) H_k(√(2c) x) with c = √(a² + 2ab), and the
eigenvalues fall as (b / (a + b + c))^k. In several axes they are products, ordered by total
degree. Coordinates are centred, and scaled so that the longest axis runs from −1 to 1.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from imagereg.runtime.arrays import namespace, place, runs_in_jax
from imagereg.runtime.compiling import jit
from imagereg.spatial.domain import Domain

DECAY = 0.01  # a

_REFERENCE_SIZE = 1140
_REFERENCE_DEGREE = {1: 100, 2: 40, 3: 17}
# Beyond the upper bound the envelope exp(−c‖v‖²) starves the edge of the image.
_ROUGHNESS_RANGE = (0.5, 300.0)
_DEPENDENT = 1e-8
# With a smaller sum of squared weights, one pass of Gram-Schmidt is exact to about 1e-10.
_WELL_CONDITIONED = 1e5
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

    def dense(self) -> np.ndarray:
        """The functions, as (location, basis)."""
        return self.matrix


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
        coef = np.empty((len(images), len(self.products)))
        sources = None if self.mask.all() else self.mask.cumsum() * self.mask.ravel()
        axes = tuple(axis.T for axis in self.axes)
        self._transform(images, coef, (axes, sources, self.products))
        return coef if self.mixing is None else coef @ self.mixing

    def expand(self, coef: np.ndarray) -> np.ndarray:
        """(row, basis) to (row, location), in the precision of `coef`."""
        mixed = self._mixed(coef)
        images = np.empty((len(coef), np.count_nonzero(self.mask)), coef.dtype)
        self._transform(mixed, images, self._synthesis(mixed.dtype))
        return images

    def dense(self) -> np.ndarray:
        """The functions, as (location, basis) in single precision."""
        identity = np.eye(len(self.products) if self.mixing is None else self.mixing.shape[1])
        if not runs_in_jax(self.mask.size):
            return self.expand(identity.astype(np.float32)).T
        mixed = self._mixed(identity.astype(np.float32))
        with jax.enable_x64(True):
            return np.asarray(each_along_axes(mixed, *self._synthesis(mixed.dtype))).T

    def gram(self) -> np.ndarray:
        """The products' inner products over the mask, which are summed an axis at a time."""
        first, second, third = (axis[:, :, None] * axis[:, None] for axis in self.axes)
        planes = self.mask @ third.reshape(len(third), -1)
        planes = second.reshape(len(second), -1).T @ planes
        planes = planes.reshape(-1, *second.shape[1:], *third.shape[1:])
        a, rest = np.divmod(self.products, second.shape[1] * third.shape[1])
        used, pair = np.unique(rest, return_inverse=True)
        b, c = np.divmod(used, third.shape[1])
        planes, gram = planes[:, b[:, None], b, c[:, None], c], np.empty((len(a), len(a)))
        for degree in range(first.shape[1]):
            own = a == degree
            sums = np.tensordot(first[:, degree].T, planes[:, pair[own]], 1)
            gram[own] = sums[a, :, pair].T
        return gram

    def _mixed(self, coef: np.ndarray) -> np.ndarray:
        # Large entries of the mixing cancel one another, which needs double precision.
        return coef if self.mixing is None else coef @ self.mixing.T

    def _synthesis(self, dtype: np.dtype) -> tuple[Any, ...]:
        """The arguments with which `along_axes` takes weights on the products to images."""
        axes = tuple(axis.astype(dtype) for axis in self.axes)
        sources = np.zeros(math.prod(axis.shape[1] for axis in axes), int)
        sources[self.products] = 1 + np.arange(len(self.products))
        return axes, sources, None if self.mask.all() else np.flatnonzero(self.mask)

    def _transform(self, values: np.ndarray, out: np.ndarray, operator: tuple[Any, ...]) -> None:
        """`along_axes`, a few rows at a time."""
        with jax.enable_x64(True):
            operator = place(operator, self.mask.size)
            for rows in row_blocks(len(values), self.mask.size):
                block = values[rows]
                number = len(block)
                missing = rows.stop - rows.start - number
                if missing and runs_in_jax(self.mask.size):  # blocks of one size share a program
                    block = np.pad(block, ((0, missing), (0, 0)))
                out[rows] = np.asarray(along_axes(block, *operator))[:number]


@jit(numpy=True)
def along_axes(values: Any, matrices: tuple[Any, ...], sources: Any, kept: Any) -> Any:
    """Lay each row out on a grid, and multiply each of its three axes by a matrix.

    `sources` numbers each cell's entry from 1, and is 0 for an empty cell. `kept` are the cells to
    give back. None stands for all, in order.
    """
    (first, second, third), xp = matrices, namespace(matrices)
    grid = values.astype(first.dtype)
    if sources is not None:
        grid = xp.take(xp.pad(grid, ((0, 0), (1, 0))), sources, axis=1, mode="clip")
    grid = grid.reshape(-1, third.shape[1]) @ third.T
    grid = second @ grid.reshape(-1, second.shape[1], len(third))
    grid = (first @ grid.reshape(len(values), first.shape[1], -1)).reshape(len(values), -1)
    return grid if kept is None else xp.take(grid, kept, axis=1, mode="clip")


@jit
def each_along_axes(values: Any, *operator: Any) -> Any:
    """`along_axes` for one row after another, rounded to single precision."""
    return jax.lax.map(lambda row: along_axes(row[None], *operator)[0].astype(np.float32), values)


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
    if mask.all():
        return basis
    mixing = orthonormaliser(basis.gram())[0]
    basis = replace(basis, mixing=mixing)
    if np.square(mixing).sum(axis=0).max() < _WELL_CONDITIONED:
        return basis
    # A second pass removes the rounding error of the first.
    identity, parts = np.eye(mixing.shape[1]), row_blocks(mixing.shape[1], domain.size, 2**23)
    gram = np.concatenate([basis.project(basis.expand(identity[rows])) for rows in parts])
    return replace(basis, mixing=mixing @ orthonormaliser(gram)[0])


def orthonormaliser(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt in order, from AᵀA: T for which AT is orthonormal, and the columns kept."""
    size = len(gram)
    inverse, kept = np.zeros((size, size)), np.zeros(size, bool)
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    gram = gram / norms / norms[:, None]
    # Up to the first column that is dropped, this is the inverse of a Cholesky factor.
    factor, failed = linalg.lapack.dpotrf(gram, lower=True)
    if leading := failed - 1 if failed else size:
        root = linalg.lapack.dtrtri(factor[:leading, :leading], lower=True)[0]
        clear = (np.diag(root) ** -2 > _DEPENDENT) & (np.square(root).sum(axis=1) < 1e12)
        leading = int(np.cumprod(clear).sum())
        inverse[:leading, :leading], kept[:leading] = root[:leading, :leading], True
    for j in range(leading, size):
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
    sample = images[:: -(-len(images) // 64)].T[np.c_[centres, found[:, 1:]]].astype(float)
    sample -= sample.mean(axis=-1, keepdims=True)
    products = np.einsum("cs,cns->ns", sample[:, 0], sample[:, 1:])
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
