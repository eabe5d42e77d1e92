"""The geometry of a CIFTI file, whose values lie on surfaces, in voxels, or both."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from nibabel import cifti2
from nibabel.affines import apply_affine
from nibabel.cifti2.parse_cifti2 import Cifti2Parser

from imagereg.data.images.meshes import join_meshes
from imagereg.data.images.structures import structure_name
from imagereg.runtime.messages import InputError, Notes, listing
from imagereg.spatial.domain import Domain

_LARGEST_HEADER = 2**28


def cifti_domain(
    axis: Any, meshes: Sequence[Domain], source: object, notes: Notes
) -> tuple[Domain, np.ndarray | None]:
    """The domain of a dense file, and the triangles among its vertices.

    Voxels alone make a grid, surfaces alone one surface, and a mixture scattered points.
    """
    in_volume, position, faces = axis.volume_mask, positions(axis), None
    if in_volume.all():
        space = Domain.grid(np.ones(axis.volume_shape, bool), axis.affine)
    elif (
        len(meshes) == 1
        and meshes[0].mask.size == sum(axis.nvertices.values()) + in_volume.sum()
        and (in_volume.any() or len(axis.nvertices) > 1)
    ):
        space = meshes[0]  # a fit's own, for new subjects
        if space.structures not in ((), structures_of(axis)):
            raise InputError(f"{source} holds other structures, or in another order, than the fit.")
    else:
        space = surfaces_of(axis, meshes, source, notes)
        if in_volume.any():
            points = [space.coords, apply_affine(axis.affine, axis.voxel[in_volume])]
            mixed = Domain.points(np.concatenate(points))
            space, faces = replace(mixed, structures=space.structures), space.faces
    space = replace(space, cifti=pack(axis))
    return space.restrict(np.isin(space.index, position)), faces


def surfaces_of(axis: Any, meshes: Sequence[Domain], source: object, notes: Notes) -> Domain:
    """The file's surfaces, joined in the order in which it lists them."""
    structures = structures_of(axis)
    if len(meshes) < len(structures):
        raise InputError(
            f"{source} has no geometry of its own. Give mesh= (--mesh) a surface for each of: "
            f"{listing(name for name, _ in structures)}."
        )
    return join_meshes(meshes, structures, source, notes)


def structures_of(axis: Any) -> tuple[tuple[str, int], ...]:
    """Each surface's structure and number of vertices."""
    return tuple((structure_name(name), int(size)) for name, size in axis.nvertices.items())


def positions(axis: Any) -> np.ndarray:
    """Where each of a dense file's values lies in its domain's flattened space."""
    in_volume = axis.volume_mask
    if in_volume.all():
        return np.ravel_multi_index(tuple(axis.voxel.T), axis.volume_shape)
    position, offset = np.empty(len(axis), int), 0
    for name, size in axis.nvertices.items():
        own = axis.name == name
        position[own] = offset + axis.vertex[own]
        offset += size
    position[in_volume] = offset + np.arange(in_volume.sum())
    return position


def parcel_centres(
    axis: Any, meshes: Sequence[Domain], source: object, notes: Notes
) -> np.ndarray | None:
    """The centroid of each parcel, or None if that takes meshes and there are none."""
    if axis.nvertices and not meshes:
        return None
    points = {}
    if axis.nvertices:
        surface = surfaces_of(axis, meshes, source, notes)
        blocks = zip(axis.nvertices, surface.blocks, strict=True)
        points = {name: surface.coords[block] for name, (_, block) in blocks}
    centres = []
    for name, voxels, vertices in zip(axis.name, axis.voxels, axis.vertices, strict=True):
        members = [points[structure][own] for structure, own in vertices.items() if len(own)]
        members += [apply_affine(axis.affine, voxels)] if len(voxels) else []
        if not members:
            raise InputError(f"{source}: the parcel {name} is empty. Give coords= (--coords).")
        centres.append(np.concatenate(members).mean(axis=0))
    return np.array(centres)


def pack(axis: Any) -> bytes:
    """An axis as compressed CIFTI XML."""
    return zlib.compress(cifti2.Cifti2Header.from_axes((cifti2.ScalarAxis([""]), axis)).to_xml())


@lru_cache(maxsize=1)
def unpack(packed: bytes) -> Any:
    """The axis that `pack` was given."""
    parser = Cifti2Parser()
    parser.parse(string=zlib.decompressobj().decompress(packed, _LARGEST_HEADER))
    return parser.header.get_axis(1)
