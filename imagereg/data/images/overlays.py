"""Lay a mask's or an atlas's files over the vertices or parcels of a domain."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from imagereg.data.images.formats import is_file_or_image, source_of
from imagereg.data.images.frames import Frame, vertex_values
from imagereg.data.images.names import find_names
from imagereg.data.images.structures import SIDES, agree, named_side, side_of_file, structure_name
from imagereg.runtime.messages import InputError, listing
from imagereg.spatial.domain import Domain


def read_overlay(given: Any, what: str) -> tuple[Frame, str]:
    """A file, an image, an array, or a file for each hemisphere; and its name for messages."""
    if is_file_or_image(given):
        source = source_of(given)
        return source.read(), f"{what} {source}"
    if isinstance(given, Mapping):
        parts = [_of_side(own, named_side(side), what) for side, own in given.items()]
    elif isinstance(given, list | tuple) and given and all(map(is_file_or_image, given)):
        if len(given) == 1:
            return read_overlay(given[0], what)
        parts = [_of_side(own, "", what) for own in given]
        # Those that name no side take the sides that are left, in order.
        free = iter([side for side in SIDES if not any(side in p.structure for p in parts)])
        parts = [part._replace(structure=part.structure or next(free, "")) for part in parts]
    else:
        try:
            return Frame(np.asarray(given).astype(float)), what
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} must be a file, an image or an array of numbers.") from error
    names = [part.structure for part in parts]
    if not parts or any(agree(a, b) for k, a in enumerate(names) for b in names[:k]):
        raise InputError(f"{what} takes one file for each hemisphere, not {listing(names)}.")
    ordered = sorted(parts, key=lambda part: part.structure.endswith("Right"))
    return Frame(np.empty(0), parts=tuple(ordered)), what


def lay_over(frame: Frame, domain: Domain, label: str) -> np.ndarray:
    """Values over a whole space that is no volume. NaN where the frame has none."""
    if frame.names is not None:
        found = find_names(domain.names or (), frame.names)
        if all(position is None for position in found):
            raise InputError(f"{label} names none of the locations of {domain}.")
        return np.append(frame.values, np.nan)[[-1 if k is None else k for k in found]]
    parts = frame.parts or (_cifti_parts(frame) if frame.axis is not None else (frame,))
    full, blocks = np.full(domain.mask.size, np.nan), domain.blocks or _assumed(parts, domain)
    if len(parts) == 1 and len(blocks) != 1 and parts[0].values.size == domain.mask.size:
        blocks = [("", slice(0, domain.mask.size))]
    placed = False
    for part in parts:
        fits = [block for name, block in blocks if agree(name, part.structure)]
        if len(fits) > 1 or (fits and len(parts) > 1 and not domain.blocks and len(blocks) == 1):
            raise InputError(
                f"{label} and the mesh do not both say which hemisphere they are. Give them as "
                "{'left': FILE} or {'left': FILE, 'right': FILE}."
            )
        for block in fits:
            full[block], placed = vertex_values(part, block.stop - block.start, label), True
    if frame.axis is not None and frame.axis.volume_mask.any() and domain.kind == "points":
        volume, start = cifti_volume(frame), blocks[-1][1].stop if blocks else 0
        assert domain.vertices is not None and volume.affine is not None
        full[start:] = sample_volume(volume.values, volume.affine, domain.vertices[start:])
    elif not placed:
        own = listing(part.structure for part in parts if part.structure) or "voxels"
        raise InputError(f"{label} is of {own}, and the data of {listing(n for n, _ in blocks)}.")
    return full


def cifti_volume(frame: Frame) -> Frame:
    """The voxels of a dense CIFTI frame as a volume, with 0 elsewhere."""
    inside = frame.axis.volume_mask
    if not inside.any():
        raise InputError("A CIFTI file of surfaces alone cannot mark the voxels of a volume.")
    volume = np.zeros(frame.axis.volume_shape)
    volume[tuple(frame.axis.voxel[inside].T)] = frame.values[inside]
    return frame._replace(values=volume, affine=frame.axis.affine, axis=None)


def sample_volume(values: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The voxel nearest to each (point, 3), or 0 outside the volume."""
    if not abs(np.linalg.det(affine)) > 0:
        raise InputError("The atlas's affine is singular or not finite, so it places no grid.")
    voxels = np.rint(apply_affine(np.linalg.inv(affine), points)).astype(int)
    inside = ((voxels >= 0) & (voxels < values.shape)).all(axis=1)
    return np.where(inside, values[tuple((voxels * inside[:, None]).T)], 0)


def _of_side(given: Any, side: str, what: str) -> Frame:
    frame, label = read_overlay(given, what)
    path = source_of(given).path if is_file_or_image(given) and not side else None
    stated = frame.structure or side_of_file(path, guess=True)
    return frame._replace(structure=stated).on_side(side, label)


def _cifti_parts(frame: Frame) -> tuple[Frame, ...]:
    parts = []
    for name, size in frame.axis.nvertices.items():
        values, own = np.full(size, np.nan), frame.axis.name == name
        values[frame.axis.vertex[own]] = frame.values[own]
        parts.append(Frame(values, structure=structure_name(name)))
    return tuple(parts)


def _assumed(parts: tuple[Frame, ...], domain: Domain) -> list[tuple[str, slice]]:
    """Blocks for a domain that records no structures: the parts' own, if their sizes fit it."""
    sizes = [part.values.size for part in parts]
    fill = sum(sizes) == domain.mask.size or (
        domain.kind == "points" and sum(sizes) < domain.mask.size
    )
    if len(parts) < 2 or not fill:
        return [("", slice(0, domain.mask.size))]
    return replace(domain, structures=tuple((p.structure, p.values.size) for p in parts)).blocks
