"""Meshes of masks and of scattered points, through a polygon of few sides that holds them."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from imagereg.runtime.messages import InputError, require_integer
from imagereg.spatial.domain import Domain
from imagereg.spatial.mesh import Mesh, mesh_from_polygon, side_length

_NEIGHBOURS = np.ones((3, 3), bool)


def mesh_from_mask(mask: ArrayLike, triangles: int = 100, affine: ArrayLike | None = None) -> Mesh:
    """About this many triangles that hold the centre of every pixel of a mask.

    Separate pieces stay apart. Holes and gaps stay open, unless they are far smaller than a
    triangle. The 3×3 `affine` takes (row, column, 1) to coordinates.
    """
    if np.ndim(mask) != 2:
        raise InputError(f"A mask to mesh has two axes, not shape {np.shape(mask)}.")
    domain = Domain.grid(mask, affine)
    return _mesh(domain.mask, triangles, domain.grid_affine[:2, [0, 1, 3]], inset=0.4)


def mesh_from_points(points: np.ndarray, triangles: int = 100) -> Mesh:
    """About this many triangles that hold (point, 2) coordinates, and follow their outline."""
    origin, steps = points.min(axis=0), np.array([_lattice_step(axis) for axis in points.T])
    regular = steps.all() and np.prod(np.ptp(points, axis=0) / steps + 1) < 100 * len(points)
    if not regular:
        distinct = np.unique(points, axis=0)
        distances = KDTree(distinct).query(distinct, [min(5, len(distinct))])[0]
        steps = np.full(2, max(np.median(distances), np.ptp(points, axis=0).max() / 1000) or 1.0)
    cells = np.rint((points - origin) / steps).astype(int)
    mask = np.zeros(cells.max(axis=0) + 1, bool)
    mask[tuple(cells.T)] = True
    if not regular:
        # Chance leaves cells empty among scattered points.
        mask = ndimage.binary_closing(np.pad(mask, 1), _NEIGHBOURS)[1:-1, 1:-1]
    return _mesh(mask, triangles, np.c_[np.diag(steps), origin], inset=0.4 if regular else -0.01)


def _lattice_step(values: np.ndarray) -> float:
    """The spacing of which all differences are multiples, or 0."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-5 * np.ptp(values)]
    if not len(gaps):
        return 0.0
    step = np.ptp(values) / np.rint(np.ptp(values) / gaps.min())
    position = (values - values.min()) / step
    return float(step) if np.abs(position - np.rint(position)).max() < 0.05 else 0.0


def _mesh(mask: np.ndarray, triangles: int, affine: np.ndarray, inset: float) -> Mesh:
    """Mesh a polygon that holds the mask's squares, less a rim of `inset` pixels."""
    require_integer("triangles", triangles)
    side = side_length(mask.sum(), triangles)
    slack = max(0.25 * side, 1)
    margin = int(slack) + 4
    padded = np.pad(mask, margin)
    # The rim joins squares that touch at a corner.
    outer = _squares(_grow(padded, slack, side), margin).buffer(0.2, join_style="mitre")
    inner = _squares(padded, margin).buffer(-inset, join_style="mitre")
    widest = _squares(_grow(padded, slack + 1.5, side), margin).buffer(0.2, join_style="mitre")
    band = outer.union(widest).buffer(0.2, join_style="mitre").difference(inner)
    shapely.prepare(band)
    pieces = [part for part in shapely.get_parts(outer) if part.intersects(inner)]
    for longest in (1.4 * side, 0.7 * side, 0.35 * side, 0):
        rings = [[_shorten(ring, band, longest) for ring in shapely.get_rings(p)] for p in pieces]
        region = shapely.MultiPolygon([(shell, holes) for shell, *holes in rings])
        if region.is_valid and region.covers(inner):
            break
    placed = shapely.transform(region, lambda index: index @ affine[:, :2].T + affine[:, 2])
    return mesh_from_polygon(placed, triangles)


def _grow(mask: np.ndarray, slack: float, side: float) -> np.ndarray:
    """The mask widened by `slack`, but never across the middle of a gap."""

    def moved(array: np.ndarray, down: int, across: int) -> np.ndarray:
        return np.roll(array, (down, across), (-2, -1))

    distance, nearest = ndimage.distance_transform_edt(~mask, return_indices=True)
    piece = ndimage.label(mask, _NEIGHBOURS)[0][tuple(nearest)]
    direction = (nearest - np.indices(mask.shape)) / np.maximum(distance, 1)
    middle, border = np.zeros((2, *mask.shape), bool)
    for down, across in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        # Neighbours whose nearest pixels lie in opposite directions straddle a gap's middle.
        opposed = (direction * moved(direction, down, across)).sum(axis=0) < -0.3
        deeper = distance >= moved(distance, down, across)
        middle |= (opposed & deeper) | (moved(mask, down, across) & moved(mask, -down, -across))
        border |= (piece != moved(piece, down, across)) & deeper
    gaps, _ = ndimage.label((middle | border | (distance > slack)) & ~mask, _NEIGHBOURS)
    # Notches and pinholes would each cost many small triangles.
    left_open = (gaps > 0) & ((np.bincount(gaps.ravel())[gaps] > side / 3) | border)
    # A gap whose pixels touch only at corners would be cut into pinholes.
    for down, across in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        stepped = moved(left_open, down, 0) & moved(left_open, 0, across)
        left_open |= stepped & ~moved(left_open, down, across) & ~mask
    return ~left_open


def _squares(mask: np.ndarray, margin: int) -> Any:
    """The union of the pixels' squares, in the indices of the mask before it was padded."""
    edges = np.argwhere(np.diff(np.pad(mask, ((0, 0), (1, 1))), axis=1)) - margin - 0.5
    starts, ends = edges[::2], edges[1::2]
    return shapely.union_all(shapely.box(*starts.T, ends[:, 0] + 1, ends[:, 1]))


def _shorten(ring: Any, band: Any, longest: float) -> np.ndarray:
    """Few of a ring's points, joined by chords of similar length that stay in the band."""
    points = shapely.get_coordinates(shapely.segmentize(ring, 1.0))[:-1]
    size = len(points)
    reach = int(min(2 * longest, size / 3))
    if reach < 2:
        return shapely.get_coordinates(ring)
    ends = points[(np.arange(size)[:, None] + np.arange(1, reach + 1)) % size]
    chords = np.stack([np.broadcast_to(points[:, None], ends.shape), ends], axis=2)
    length = np.linalg.norm(ends - points[:, None], axis=-1)
    allowed = length <= longest
    allowed[allowed] = shapely.contains_properly(band, shapely.linestrings(chords[allowed]))
    allowed[:, 0] = True
    # A short chord costs more, as it forces small triangles.
    price = np.where(allowed, 1 + 0.3 * longest / length, np.inf)
    # The first path's start is arbitrary, so a second starts from a point that the first chose.
    path = _cheapest_round(price, 0)
    return points[_cheapest_round(price, path[len(path) // 2])]


def _cheapest_round(price: np.ndarray, start: int) -> np.ndarray:
    """The cheapest closed path round a ring, where the chord i → i + k + 1 costs price[i, k]."""
    size, reach = price.shape
    price = np.roll(price, -start, axis=0)
    cost, step = np.r_[np.zeros(size + 1), np.full(reach, np.inf)], np.zeros(size, int)
    for here in range(size - 1, -1, -1):
        total = price[here] + cost[here + 1 : here + 1 + reach]
        cost[here], step[here] = total.min(), total.argmin() + 1
    path = [0]
    while path[-1] < size:
        path.append(path[-1] + step[path[-1]])
    return (np.array(path) + start) % size
