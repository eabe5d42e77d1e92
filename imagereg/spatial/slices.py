"""A domain as flat slices: one for an image, and a stack for a volume."""

from typing import NamedTuple

import numpy as np

from imagereg.runtime.messages import InputError
from imagereg.spatial.domain import Domain
from imagereg.spatial.mesh import Mesh
from imagereg.spatial.outline import mesh_from_mask, mesh_from_points


class Slice(NamedTuple):
    """The locations in one plane. A grid's slice has a mask, and a 3×3 affine that places it."""

    number: int
    locations: np.ndarray  # positions among the domain's locations
    points: np.ndarray  # (location, 2)
    mask: np.ndarray | None = None
    affine: np.ndarray | None = None

    def mesh(self, triangles: int) -> Mesh:
        """About this many triangles, which hold every location."""
        if self.mask is None:
            return mesh_from_points(self.points, triangles)
        return mesh_from_mask(self.mask, triangles, self.affine)


def slices_of(domain: Domain, axis: int | None = None) -> list[Slice]:
    """The slices that hold a location. A volume is cut across `axis`, by default axially."""
    if domain.kind != "grid" and domain.coords.shape[1] == 2:
        return [Slice(0, np.arange(domain.size), domain.coords)]
    if domain.kind != "grid" or sum(length > 1 for length in domain.mask.shape) < 2:
        raise InputError(
            "A triangulation needs an image, a volume on a grid, or points in a plane, and the "
            f"data lie on {domain}. STCAR and MassUnivariate take any domain."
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
