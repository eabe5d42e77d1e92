"""The geometry of a CIFTI file, whose values lie on surfaces, in voxels, or both."""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from imagereg.data.formats import read_mesh
from imagereg.messages import InputError, listing
from imagereg.spatial.domain import Domain


def cifti_domain(brain_models: Any, mesh: Any, source: object) -> tuple[Domain, np.ndarray]:
    """Return the domain, and where each of the file's values lies in its flattened space.

    Voxels alone make a grid, surfaces alone one surface, and a mixture scattered points.
    """
    in_volume = brain_models.volume_mask
    if in_volume.all():
        mask = np.zeros(brain_models.volume_shape, bool)
        mask[tuple(brain_models.voxel.T)] = True
        position = np.ravel_multi_index(tuple(brain_models.voxel.T), mask.shape)
        return Domain.grid(mask, brain_models.affine), position

    structures = brain_models.nvertices
    meshes = [] if mesh is None else mesh if isinstance(mesh, list) else [mesh]
    if len(meshes) != len(structures):
        raise InputError(
            f"{source} has no geometry of its own. Give mesh= as a list with a surface for each "
            f"of: {listing(structures)}."
        )
    position = np.empty(len(brain_models), int)
    vertices, faces, offset = [], [], 0
    for (name, size), surface in zip(structures.items(), map(read_mesh, meshes), strict=True):
        if surface.size != size or surface.faces is None:
            raise InputError(f"{source}: {name} has {size} vertices, and its mesh {surface.size}.")
        own = brain_models.name == name
        position[own] = offset + brain_models.vertex[own]
        vertices.append(surface.coords)
        faces.append(offset + surface.faces)
        offset += size
    if in_volume.any():
        position[in_volume] = offset + np.arange(in_volume.sum())
        vertices.append(apply_affine(brain_models.affine, brain_models.voxel[in_volume]))
        space = Domain.points(np.concatenate(vertices))
    else:
        space = Domain.surface(np.concatenate(vertices), np.concatenate(faces))
    return space.restrict(np.isin(np.arange(space.size), position)), position
