"""From a domain to each form of `matern`, on the host."""

import numpy as np
from scipy import fft, spatial

from imagereg.spatial.domain import Domain
from imagereg.spatial.knots import farthest_first
from imagereg.spatial.matern import Box, Dense, Diagonalised, LowRank, Mesh, Torus, mixture_rates
from imagereg.spatial.surface import harmonics

# At this many ranges, a correlation is below 0.06 for every smoothness from 1/2 up.
_UNCORRELATED = 1.4


def box(domain: Domain, padding: int | None = None) -> Box:
    """The spectral form with reflecting faces, for a grid with any mask.

    The variance rises towards a face. So by default a fifth is added to each axis, half at each
    end: at least 4 voxels and, in three dimensions, at most 8.
    """
    cells, spacing, lengths = _bounding_box(domain)
    extra = _margin(lengths) if padding is None else padding
    return Box(*_grid(cells + extra // 2, spacing, lengths + extra, np.pi / 2))


def torus(domain: Domain, padding: int | None = None, reach: float | None = None) -> Torus:
    """The periodic spectral form, for a grid with any mask.

    By default opposite faces are far enough apart to be uncorrelated at the range `reach`, or
    else at the typical one. That never takes more than three times the grid's own length.
    """
    cells, spacing, lengths = _bounding_box(domain)
    gap = np.ceil(_UNCORRELATED * (reach or typical_range(domain)) / spacing) - 1
    extra = np.maximum(np.minimum(gap, 3 * lengths), _margin(lengths))
    lengths = lengths + (extra if padding is None else padding)
    fast = np.array([fft.next_fast_len(int(n), real=True) for n in lengths])
    return Torus(*_grid(cells, spacing, fast, np.pi))


def _bounding_box(domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The locations' cells, the voxel sizes and the box's shape, without axes of one voxel."""
    cells = np.argwhere(domain.mask)
    cells -= cells.min(axis=0)
    long = cells.max(axis=0) > 0
    long[0] |= not long.any()
    return cells[:, long], domain.spacing[long], cells.max(axis=0)[long] + 1


def _margin(lengths: np.ndarray) -> np.ndarray:
    return np.clip(lengths // 5, 4, 8 if len(lengths) == 3 else None)


def _grid(
    cells: np.ndarray, spacing: np.ndarray, lengths: np.ndarray, angle: float
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    shape = tuple(int(length) for length in lengths)
    axes = [
        (2 * np.sin(angle * np.arange(n) / n) / h) ** 2 for n, h in zip(shape, spacing, strict=True)
    ]
    laplacian = np.sum(np.meshgrid(*axes, indexing="ij"), axis=0)
    return np.ravel_multi_index(tuple(cells.T), shape), laplacian.ravel(), shape


def mesh(domain: Domain, modes: int) -> Mesh:
    """The form for a surface."""
    values, vectors = harmonics(domain, modes)
    return Mesh(np.arange(domain.size), values, vectors / np.sqrt(len(values)))


def dense(domain: Domain) -> Dense:
    """The dense form, accurate for a smoothness from 1/8 to 8 and ranges up to 60 diameters."""
    squares = spatial.distance.cdist(domain.coords, domain.coords, "sqeuclidean")
    distinct, pairs = np.unique(squares, return_inverse=True)
    nearest, farthest = (distinct[1], distinct[-1]) if len(distinct) > 1 else (1.0, 1.0)
    rates = mixture_rates(nearest, farthest)
    kernels = np.exp(-np.minimum(np.outer(distinct, rates), 40))
    return Dense(np.arange(domain.size), rates, kernels, pairs.reshape(squares.shape))


def diagonalised(domain: Domain, whole: Dense) -> Diagonalised:
    """The domain's dense form, in a fixed basis."""
    distances = spatial.distance.cdist(domain.coords, domain.coords)
    # A trend too slight to matter breaks the ties between a symmetric domain's eigenvalues.
    trend = np.diag(np.linspace(1e-6, 2e-6, domain.size))
    values, vectors = np.linalg.eigh(np.exp(-2 * distances / typical_range(domain)) + trend)
    modes = vectors.T[::-1] * np.sign(np.cos(np.arange(domain.size)) @ vectors)[::-1, None]
    single = modes.astype(np.float32)
    kernels = (whole.kernels * (whole.kernels > 1e-9)).T.astype(np.float32)
    powers = np.array([np.vecdot(single @ kernel[whole.pairs], single) for kernel in kernels])
    roughness = values[-1] / values[::-1] - 1
    return Diagonalised(whole.index, roughness, modes, whole.rates, powers.clip(0))


def low_rank(domain: Domain, knots: int) -> LowRank:
    """The low-rank form. Each knot is the location farthest from those before it."""
    centres = farthest_first(domain.coords, min(knots, domain.size), from_rim=False)
    squares = spatial.distance.cdist(domain.coords, centres, "sqeuclidean")
    nearest = squares.min(axis=1)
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
