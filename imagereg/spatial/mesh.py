"""Triangulations of the plane: checking one, finding points in it, and meshing a polygon."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, KDTree

from imagereg.runtime.messages import InputError, count, listing, require_integer
from imagereg.runtime.stopping import check_stop
from imagereg.spatial.domain import Domain

# Ruppert's refinement is proven to end for angles up to about this.
_SMALLEST_ANGLE = np.radians(20)
_REFINEMENTS = 40
# A point this near the mesh, as a share of the mesh's extent, is on its edge.
_ROUNDING = 1e-6


class Mesh(NamedTuple):
    """`vertices` as (vertex, 2), and `triangles` as three vertex numbers a row, from 0."""

    vertices: np.ndarray
    triangles: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        """(triangle, corner, axis)."""
        return self.vertices[self.triangles]

    @property
    def areas(self) -> np.ndarray:
        return np.abs(np.linalg.det(self.corners[:, 1:] - self.corners[:, :1])) / 2

    @property
    def smallest_angles(self) -> np.ndarray:
        """Each triangle's, in radians."""
        sides = np.sort(np.linalg.norm(self.corners - np.roll(self.corners, 1, 1), axis=-1))
        return np.arcsin(np.minimum(2 * self.areas / (sides[:, 1] * sides[:, 2]), 1))

    def barycentric(self, triangle: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The (point, 3) weights on its triangle's corners that give each point."""
        corners = self.corners[triangle]
        edges = (corners[:, 1:] - corners[:, :1]).mT
        last = np.linalg.solve(edges, (points - corners[:, 0])[..., None])[..., 0]
        return np.c_[1 - last.sum(axis=1), last]

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Each point's triangle (the first, on a shared edge), or -1 outside the mesh."""
        corners, reach = self.corners, _ROUNDING * np.ptp(self.vertices, axis=0).max()
        centres = (corners.min(axis=1) + corners.max(axis=1)) / 2
        halves = np.ptp(corners, axis=1) / 2 + reach
        near = KDTree(points).query_ball_point(centres, halves.max(axis=1), p=np.inf)
        point = np.concatenate(near).astype(int)
        triangle = np.repeat(np.arange(len(near)), [len(own) for own in near])
        boxed = (np.abs(points[point] - centres[triangle]) <= halves[triangle]).all(axis=1)
        point, triangle = point[boxed], triangle[boxed]
        # The slack absorbs rounding, so that ties fall alike in any units.
        depth = self.barycentric(triangle, points[point]).min(axis=1)
        order = np.lexsort((triangle, -np.minimum(depth, -1e-9), point))
        order = order[depth[order] > -100 * _ROUNDING]
        inside, first = np.unique(point[order], return_index=True)
        found = np.full(len(points), -1)
        found[inside] = triangle[order[first]]
        return found


def as_mesh(mesh: Any) -> Mesh:
    """A user's `(vertices, triangles)`, checked to be a triangulation."""
    try:
        vertices, triangles = (np.array(part, float) for part in mesh)
    except (TypeError, ValueError):
        raise InputError("mesh must be a pair of arrays, (vertices, triangles).") from None
    if vertices.ndim != 2 or vertices.shape[1] != 2:
        raise InputError(f"The mesh's vertices must have shape (vertex, 2), not {vertices.shape}.")
    checked = Mesh(vertices, np.asarray(Domain.surface(vertices, triangles).faces))
    with np.errstate(invalid="ignore"):
        flat = np.flatnonzero(~(checked.smallest_angles > 1e-7))
    if len(flat):
        raise InputError(f"The mesh has triangles with no area ({listing(flat)}). Remove them.")
    shapes = shapely.polygons(checked.corners)
    if shapely.union_all(shapes).area < (1 - 1e-6) * checked.areas.sum():
        raise InputError("The mesh's triangles overlap. They may share only edges and vertices.")
    used = np.unique(checked.triangles)
    vertex, triangle = shapely.STRtree(shapes).query(
        shapely.points(vertices[used]), "dwithin", 1e-9 * np.ptp(vertices, axis=0).max()
    )
    stray = np.unique(used[vertex][(checked.triangles[triangle] != used[vertex, None]).all(axis=1)])
    if len(stray):
        raise InputError(
            f"The mesh has {count(len(stray), 'vertex number')} ({listing(stray)}) lying on a "
            "triangle that does not list them, so a spline would tear there. Merge repeated "
            "vertices, and split triangles that have a vertex along an edge."
        )
    return checked


def mesh_from_polygon(polygon: Any, triangles: int = 100) -> Mesh:
    """About this many well-shaped triangles that fill a polygon exactly.

    `polygon` is a shapely Polygon or MultiPolygon, which may have holes, or a (corner, 2) array.
    An intricate boundary takes more triangles than were asked for.

    >>> round(float(mesh_from_polygon([(0, 0), (2, 0), (2, 1), (0, 1)], 20).areas.sum()), 9)
    2.0
    """
    require_integer("triangles", triangles)
    region = _as_region(polygon)
    # A frame of unit area makes the mesh the same in any units.
    origin, unit = np.array(region.bounds[:2]), np.sqrt(region.area)
    region = shapely.transform(region, lambda points: np.round((points - origin) / unit, 11))
    shapely.prepare(region)
    side = ideal = side_length(1, triangles)
    tried = []
    for _ in range(4):
        tried.append(_triangulate(region, side))
        ratio = len(tried[-1].triangles) / triangles
        # An intricate boundary needs extra triangles, so the inner ones grow only so far.
        if abs(ratio - 1) < 0.12 or side >= 1.3 * ideal:
            break
        side = min(side * np.sqrt(ratio), 1.3 * ideal)
    best = min(tried, key=lambda mesh: abs(len(mesh.triangles) - triangles))
    return Mesh(best.vertices * unit + origin, best.triangles)


def side_length(area: float, triangles: int) -> float:
    """The side of the equilateral triangle, so many of which make up the area."""
    return float(np.sqrt(4 * area / (np.sqrt(3) * triangles)))


def _as_region(polygon: ArrayLike) -> Any:
    try:
        region = polygon if isinstance(polygon, shapely.Geometry) else shapely.Polygon(polygon)
    except (TypeError, ValueError):
        raise InputError("A polygon is a shapely polygon, or a (corner, 2) array.") from None
    if not isinstance(region, shapely.Polygon | shapely.MultiPolygon) or region.is_empty:
        raise InputError(f"This {region.geom_type} encloses no area. Give a polygon.")
    if not region.is_valid:
        raise InputError(
            f"The polygon is not valid ({shapely.is_valid_reason(region)}). "
            "List its corners in order, or repair it with shapely.make_valid."
        )
    return shapely.remove_repeated_points(region)


def _triangulate(region: Any, side: float) -> Mesh:
    """A lattice inside the boundary, relaxed, and then refined where triangles are thin."""
    outline = shapely.get_rings(shapely.get_parts(shapely.segmentize(region, 1.4 * side)))
    rings = [shapely.get_coordinates(ring) for ring in outline]
    segments = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
    left, bottom, right, top = region.bounds
    x, y = np.meshgrid(np.arange(left, right + side, side), np.arange(bottom, top, side * 0.866))
    x[1::2] -= side / 2
    free = np.c_[x.ravel(), y.ravel()]
    free = free[shapely.contains_xy(region.buffer(-0.55 * side), *free.T)]
    for _ in range(3):
        mesh, segments = _conform(region, segments, free)
        total, weight = np.zeros_like(mesh.vertices), np.zeros(len(mesh.vertices))
        np.add.at(total, mesh.triangles, (mesh.areas[:, None] * mesh.corners.mean(axis=1))[:, None])
        np.add.at(weight, mesh.triangles, mesh.areas[:, None])
        moved = total[: len(free)] / weight[: len(free), None]
        free = np.where(shapely.contains_xy(region, *moved.T)[:, None], moved, free)
    # A sharp corner of the polygon would be refined for ever.
    floor = 0.3 * np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1).min()
    for _ in range(_REFINEMENTS):
        check_stop()
        mesh, segments = _conform(region, segments, free)
        added, split = _refinement(region, mesh, segments, floor)
        if not len(added) and not split.any():
            break
        free, segments = np.r_[free, added], _halve(segments, split)
    used, triangles = np.unique(mesh.triangles, return_inverse=True)
    return Mesh(mesh.vertices[used], triangles.reshape(-1, 3))


def _conform(region: Any, segments: np.ndarray, free: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """Delaunay's triangulation, with boundary segments halved until each is one of its edges."""
    left, bottom, right, top = region.bounds
    # Far corners keep collinear boundary points off the hull, where they make flat triangles.
    frame = shapely.get_coordinates(shapely.box(left - 9, bottom - 9, right + 9, top + 9))[:4]
    for _ in range(_REFINEMENTS):
        check_stop()
        fixed, ends = np.unique(segments.reshape(-1, 2), axis=0, return_inverse=True)
        points = np.r_[free, fixed, frame]
        triangles = Delaunay(points).simplices.astype(np.int64)
        code = np.array([len(points), 1])
        edges = np.sort(np.stack([triangles, np.roll(triangles, 1, 1)], axis=-1)) @ code
        missing = ~np.isin(np.sort(ends.reshape(-1, 2) + len(free)) @ code, edges)
        if not missing.any():
            inside = shapely.contains_xy(region, *points[triangles].mean(axis=1).T)
            return Mesh(points, triangles[inside]), segments
        segments = _halve(segments, missing)
    raise InputError("The polygon has a corner or a crack too sharp to mesh. Simplify it.")


def _refinement(
    region: Any, mesh: Mesh, segments: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Ruppert's step: a thin triangle gets its circumcentre, or splits a segment near that."""
    corners = mesh.corners[mesh.smallest_angles < _SMALLEST_ANGLE]
    corners = corners[np.linalg.norm(corners - np.roll(corners, 1, 1), axis=-1).min(axis=1) > floor]
    edges = corners[:, 1:] - corners[:, :1]
    offsets = np.linalg.solve(2 * edges, np.square(edges).sum(axis=-1, keepdims=True))[..., 0]
    middles = segments.mean(axis=1)
    reach = np.linalg.norm(segments[:, 0] - middles, axis=1)
    added, split = np.empty((0, 2)), np.zeros(len(segments), bool)
    for corner, offset in zip(corners, offsets, strict=True):
        centre = corner[0] + offset
        path = shapely.LineString([corner.mean(axis=0), centre])
        if not region.contains(path):
            crossed = shapely.intersects(shapely.linestrings(segments), path)
            distance = np.linalg.norm(middles - corner.mean(axis=0), axis=1)
            split[np.where(crossed, distance, np.inf).argmin()] |= crossed.any()
        elif (near := np.linalg.norm(middles - centre, axis=1) < reach).any():
            split |= near
        elif (np.linalg.norm(added - centre, axis=1) > np.linalg.norm(offset)).all():
            added = np.r_[added, [centre]]
    return added, split


def _halve(segments: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    first, second = segments[chosen], segments[chosen]
    first[:, 1] = second[:, 0] = segments[chosen].mean(axis=1)
    return np.r_[segments[~chosen], first, second]
