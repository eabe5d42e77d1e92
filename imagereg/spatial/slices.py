"""A domain as the slices that splines fit one by one. Only a volume has several."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from imagereg.runtime.messages import InputError
from imagereg.spatial.domain import Domain
from imagereg.spatial.mesh import Mesh
from imagereg.spatial.outline import mesh_from_mask, mesh_from_points
from imagereg.spatial.surface import triangles_inside


class Slice(NamedTuple):
    """The locations in one plane, on separate lines or on a curved surface.

    A grid's plane has a mask, and a 3×3 affine that places it. Lines run along the first axis.
    """

    number: int
    locations: np.ndarray  # positions among the domain's locations
    points: np.ndarray  # (location, 2), or on a surface (location, 3)
    mask: np.ndarray | None = None
    affine: np.ndarray | None = None
    line: np.ndarray | None = None  # (location,): the number of its line
    faces: np.ndarray | None = None  # the triangles of a surface that lie wholly in its mask

    @property
    def is_plane(self) -> bool:
        return self.line is None and self.faces is None

    def mesh(self, triangles: int) -> Mesh:
        """About this many triangles, which hold every location."""
        if self.mask is None:
            return mesh_from_points(self.points, triangles)
        return mesh_from_mask(self.mask, triangles, self.affine)


def slices_of(domain: Domain, axis: int | None = None, *, meshed: bool = False) -> list[Slice]:
    """The slices that hold a location. A volume is cut across `axis`, by default axially.

    With `meshed` there is a mesh of the plane for them, so points are never taken for lines.
    """
    everywhere, coords = np.arange(domain.size), domain.coords
    if domain.kind != "grid" or sum(length > 1 for length in domain.mask.shape) < 2:
        is_flat = domain.kind in ("points", "surface") and coords.shape[1] == 2
        if meshed and not is_flat:
            raise InputError(
                f"mesh is for an image, a volume or points in a plane, and the data lie on {domain}"
                ". Leave it out, and set how fine the splines are with triangles."
            )
        if domain.faces is not None and not is_flat:
            return [Slice(0, everywhere, coords, faces=triangles_inside(domain, domain.faces))]
        if not meshed and domain.faces is None and (lines := _as_lines(domain)):
            return [lines]
        if is_flat:
            return [Slice(0, everywhere, coords)]
        raise InputError(
            f"Splines need a grid, a surface, lines or points in a plane, and the data lie on "
            f"{domain} in three dimensions. STCAR and MassUnivariate take any domain."
        )
    mask, linear = np.atleast_3d(domain.mask), domain.grid_affine[:3, :3]
    if 1 in mask.shape:
        axis = mask.shape.index(1)
    elif axis is None:
        axis = int(np.argmax(np.abs(linear[2]) / domain.spacing))
    in_plane = np.delete(linear, axis, axis=1)
    affine, spanned = np.eye(3), in_plane.any(axis=1)
    if spanned.sum() == 2:
        affine[:2] = np.c_[in_plane, domain.grid_affine[:3, 3]][spanned]
    else:
        # An oblique plane gets axes of its own, which keep its lengths and angles.
        affine[:2, :2] = np.linalg.cholesky(in_plane.T @ in_plane).T
    indices = np.argwhere(mask)
    points = np.delete(indices, axis, axis=1) @ affine[:2, :2].T + affine[:2, 2]
    members = {int(k): np.flatnonzero(indices[:, axis] == k) for k in np.unique(indices[:, axis])}
    return [Slice(k, own, points[own], mask.take(k, axis), affine) for k, own in members.items()]


def _as_lines(domain: Domain) -> Slice | None:
    """Its lines, if it has them: points do if they run along one axis, farther apart than long."""
    coords = domain.coords
    if domain.kind == "grid":
        coords = np.argwhere(domain.mask) * domain.spacing
    for axis, along in enumerate(coords.T):
        others = np.c_[np.delete(coords, axis, axis=1), np.zeros(len(coords))]
        places, line = np.unique(others, axis=0, return_inverse=True)
        gap = KDTree(places).query(places, 2)[0][:, 1].min()
        if domain.kind == "profiles" or 0 < np.ptp(along) < gap:
            across = line * gap if len(places) > 1 else np.zeros(len(line))
            return Slice(0, np.arange(len(line)), np.c_[along, across], line=line)
    return None
