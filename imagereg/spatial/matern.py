"""Matérn fields of unit variance in three forms: spectral, dense and low-rank.

Each form is a space of `size` sites, of which `index` are the domain's locations. A field is
`colour(root, white)` for `rank` standard normals, and `pull` is the transpose of that map.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from scipy import fft, spatial

from imagereg.spatial.domain import Domain

# Added to a dense correlation matrix, so that a smooth one can be factored in float32.
JITTER = 1e-4

# Up to this length a matrix product transforms an axis faster than an FFT does.
_SHORT_AXIS = 128
_QUADRATURE_STEP = 0.35


class Matern(NamedTuple):
    """The correlation 2^(1−ν)/Γ(ν) · x^ν K_ν(x) at x = 3√ν · distance / range."""

    range: Any
    smoothness: Any
    nugget: Any = 0.0  # the share of the variance that is white


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Torus:
    """A padded periodic grid, with the quasi-Matérn spectrum (Guinness and Fuentes 2017).

    White noise lives on the frequencies of the Hartley transform along each axis, which is
    real and diagonalises every covariance that is even along each axis.
    """

    index: Any
    laplacian: Any  # (size,): Σ 4 sin²(ω/2) / spacing² over the axes
    shape: tuple[int, ...] = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        return self.size

    def spectrum(self, matern: Matern) -> Float[Array, " size"]:
        """The covariance's eigenvalues, whose mean is 1."""
        stretch = matern.range**2 / (9 * matern.smoothness)
        power = jnp.exp(
            -(matern.smoothness + len(self.shape) / 2) * jnp.log(1 + stretch * self.laplacian)
        )
        return matern.nugget + (1 - matern.nugget) * power / power.mean()

    def root(self, matern: Matern) -> Array:
        return jnp.sqrt(self.spectrum(matern))

    def colour(self, root: Array, white: Array) -> Array:
        return self.transform(root * white)

    def pull(self, root: Array, fields: Array) -> Array:
        return root * self.transform(fields)

    def transform(self, fields: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        """The orthonormal Hartley transform, which is its own inverse."""
        values = fields
        # Each step takes the last axis and puts it first, which a product does without a copy.
        for length in reversed(self.shape):
            rows = values.reshape(-1, length)
            if length <= _SHORT_AXIS:
                angle = 2 * np.pi / length * np.outer(np.arange(length), np.arange(length))
                matrix = jnp.asarray((np.cos(angle) + np.sin(angle)) / length**0.5, fields.dtype)
                values = jnp.einsum("ij,kj->ik", matrix, rows)
            else:
                waves = jnp.fft.fft(rows, norm="ortho")
                values = (waves.real - waves.imag).T
        return values.reshape(self.size, -1).T.reshape(fields.shape)

    def filter(self, spectrum: Array, fields: Array) -> Array:
        """Multiply fields by the circulant matrix that has these eigenvalues."""
        if max(self.shape) <= _SHORT_AXIS:
            return self.transform(spectrum * self.transform(fields))
        axes = tuple(range(-len(self.shape), 0))
        half = spectrum.reshape(*spectrum.shape[:-1], *self.shape)[..., : self.shape[-1] // 2 + 1]
        waves = jnp.fft.rfftn(fields.reshape(*fields.shape[:-1], *self.shape), axes=axes)
        values = jnp.fft.irfftn(half * waves, self.shape, axes=axes)
        return values.reshape(*values.shape[: -len(axes)], -1)

    def stiffness(self, root: Array, information: Array) -> Array:
        """T with TᵀT = I + information · LᵀL: the white noise's precision, given such data."""
        return jnp.sqrt(1 + information * root**2)

    def tighten(self, stiffness: Array, white: Array) -> Array:
        return stiffness * white

    def loosen(self, stiffness: Array, tight: Array) -> tuple[Array, Array]:
        """The inverse of `tighten`, and log det T."""
        return tight / stiffness, jnp.log(stiffness).sum()


class _Explicit:
    """What the forms share whose root is a (size, rank) matrix."""

    index: Any

    @property
    def size(self) -> int:
        return len(self.index)

    def colour(self, root: Array, white: Array) -> Array:
        return jnp.einsum("sr,...r->...s", root, white)

    def pull(self, root: Array, fields: Array) -> Array:
        return fields @ root

    def stiffness(self, root: Array, information: Array) -> Array:
        # T is lower triangular like a Cholesky root, so that T·white tends to the field itself.
        precision = jnp.eye(root.shape[1]) + information * root.T @ root
        return jnp.linalg.cholesky(precision[::-1, ::-1], symmetrize_input=False)[::-1, ::-1].T

    def tighten(self, stiffness: Array, white: Array) -> Array:
        return white @ stiffness.T

    def loosen(self, stiffness: Array, tight: Array) -> tuple[Array, Array]:
        white = solve_triangular(stiffness, tight.T, lower=True).T
        return white, jnp.log(jnp.diag(stiffness)).sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(_Explicit):
    """The Matérn correlation between all pairs of locations.

    It is a gamma mixture of Gaussian kernels. With the kernels fixed and only their weights
    moving, the matrix is positive definite for every parameter and needs no Bessel function.
    """

    index: Any
    rates: Any  # (node,)
    kernels: Any  # (distance, node): exp(−rate · distance²), for each distinct distance
    pairs: Any  # (size, size): each pair's row of `kernels`, which is 0 at no distance

    @property
    def rank(self) -> int:
        return self.size

    def correlation(self, matern: Matern) -> Float[Array, "size size"]:
        order = matern.smoothness
        gamma = 9 * order / (4 * matern.range**2 * self.rates)
        weights = _QUADRATURE_STEP * jnp.exp(order * jnp.log(gamma) - gamma - gammaln(order))
        white = matern.nugget + JITTER * (1 - matern.nugget)
        smooth = (self.kernels @ weights).at[0].set(1.0)[self.pairs]
        return (1 - white) * smooth + white * jnp.eye(self.size)

    def root(self, matern: Matern) -> Array:
        return jnp.linalg.cholesky(self.correlation(matern), symmetrize_input=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LowRank(_Explicit):
    """White noise on knots, convolved with a Gaussian kernel (Higdon et al. 1999).

    The range sets the kernel's width, which stays above half the distance between knots. The
    smoothness has no effect, and the root holds no nugget.
    """

    index: Any
    squares: Any  # (size, knot): squared distances, less each location's smallest
    narrowest: Any

    @property
    def rank(self) -> int:
        return self.squares.shape[1]

    def root(self, matern: Matern) -> Array:
        exponent = self.squares / (2 * (self.narrowest**2 + matern.range**2 / 9))
        # The cap keeps products of weights clear of subnormal numbers, which are slow.
        kernel = jnp.exp(-jnp.minimum(exponent, 30.0))
        return kernel / jnp.linalg.norm(kernel, axis=1, keepdims=True)


Space = Torus | Dense | LowRank


def embed(space: Space, values: Array) -> Array:
    """(..., location) values over all the sites, with zero elsewhere."""
    if not isinstance(space, Torus):
        return values
    return (
        jnp.zeros((*values.shape[:-1], space.size), values.dtype).at[..., space.index].set(values)
    )


def restrict(space: Space, fields: Array) -> Array:
    """(..., site) fields at the locations."""
    return fields[..., space.index] if isinstance(space, Torus) else fields


def torus_layout(domain: Domain, padding: int | None = None) -> tuple[np.ndarray, ...]:
    """The locations' cells in their bounding box, the voxel sizes, and the padded shape.

    Axes of one voxel are dropped. By default a fifth is added to each axis: at least 4 voxels
    and, in three dimensions, at most 8.
    """
    cells = np.argwhere(domain.mask)
    cells -= cells.min(axis=0)
    long = cells.max(axis=0) > 0
    long[0] |= not long.any()
    cells, spacing = cells[:, long], domain.spacing[long]
    box = cells.max(axis=0) + 1
    extra = np.clip(box // 5, 4, 8 if len(box) == 3 else None) if padding is None else padding
    return cells, spacing, np.array([fft.next_fast_len(int(n), real=True) for n in box + extra])


def torus(domain: Domain, padding: int | None = None) -> Torus:
    """The spectral form, for a grid with any mask."""
    cells, spacing, lengths = torus_layout(domain, padding)
    shape = tuple(int(length) for length in lengths)
    axes = [
        (2 * np.sin(np.pi * np.arange(n) / n) / h) ** 2 for n, h in zip(shape, spacing, strict=True)
    ]
    laplacian = np.sum(np.meshgrid(*axes, indexing="ij"), axis=0)
    return Torus(np.ravel_multi_index(tuple(cells.T), shape), laplacian.ravel(), shape)


def dense(domain: Domain) -> Dense:
    """The dense form, accurate for a smoothness from 1/8 to 8 and ranges up to 60 diameters."""
    squares = spatial.distance.cdist(domain.coords, domain.coords, "sqeuclidean")
    distinct, pairs = np.unique(squares, return_inverse=True)
    nearest, farthest = (distinct[1], distinct[-1]) if len(distinct) > 1 else (1.0, 1.0)
    rates = np.exp(np.arange(np.log(4e-6 / farthest), np.log(30 / nearest), _QUADRATURE_STEP))
    kernels = np.exp(-np.minimum(np.outer(distinct, rates), 40))
    return Dense(np.arange(domain.size), rates, kernels, pairs.reshape(squares.shape))


def low_rank(domain: Domain, knots: int) -> LowRank:
    """The low-rank form. Each knot is the location farthest from those before it."""
    coords = domain.coords
    squares = np.empty((domain.size, min(knots, domain.size)))
    nearest = np.full(domain.size, np.inf)
    chosen = np.square(coords - coords.mean(axis=0)).sum(axis=1).argmin()
    for column in squares.T:
        column[:] = np.square(coords - coords[chosen]).sum(axis=1)
        nearest = np.minimum(nearest, column)
        chosen = nearest.argmax()
    return LowRank(np.arange(domain.size), squares - nearest[:, None], np.sqrt(nearest.max()) / 2)


def typical_range(domain: Domain) -> float:
    """The geometric mean of the distance between neighbours and the domain's diameter."""
    coords = np.unique(domain.coords, axis=0)
    if len(coords) < 2:
        return 1.0
    if domain.kind == "grid":
        step = domain.spacing.min()
    else:
        step = np.median(spatial.KDTree(coords).query(coords, 2)[0][:, 1])
    return float(np.sqrt(step * np.linalg.norm(np.ptp(coords, axis=0))))
