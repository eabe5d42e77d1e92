"""Read meshes, and join those of several structures into one surface."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from imagereg.data.images.formats import is_file_or_image, naming_failures
from imagereg.data.images.structures import (
    SIDES,
    agree,
    named_side,
    settle,
    side_of,
    structure_of_mesh,
)
from imagereg.data.images.surface_files import gifti_structure
from imagereg.runtime.messages import InputError, Notes, listing
from imagereg.spatial.domain import Domain


def read_meshes(mesh: Any) -> list[Domain]:
    """The surfaces in `mesh`: one, a list, or a mapping from "left" and "right"."""
    if mesh is None:
        return []
    if isinstance(mesh, Mapping):
        return [_as(read_mesh(own), named_side(side)) for side, own in mesh.items()]
    several = isinstance(mesh, list | tuple) and all(map(_is_mesh, mesh))
    return [read_mesh(own) for own in (mesh if several else [mesh])]


def read_mesh(mesh: Any) -> Domain:
    """A surface from a GIFTI or FreeSurfer file, a GIFTI image, or (vertices, faces)."""
    if isinstance(mesh, Domain):
        return mesh
    if isinstance(mesh, tuple | list) and len(mesh) == 2:
        with naming_failures("The mesh"):
            return Domain.surface(*mesh)
    if not isinstance(mesh, str | os.PathLike | nib.GiftiImage):
        raise InputError(f"A mesh is a file or (vertices, faces), not {type(mesh).__name__}.")
    path: Any = mesh.get_filename() if isinstance(mesh, nib.GiftiImage) else Path(mesh).expanduser()
    named = structure_of_mesh(Path(path or "").name)
    with naming_failures(f"The mesh {path}"):
        if not isinstance(mesh, nib.GiftiImage):
            if ".gii" not in Path(path).suffixes:
                return _as(Domain.surface(*nib.freesurfer.read_geometry(path)), named)
            mesh = nib.load(path)
        parts = [mesh.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
    if not all(parts):
        raise InputError(f"The mesh {path} holds no vertices and triangles.")
    return _as(Domain.surface(parts[0][0].data, parts[1][0].data), gifti_structure(mesh) or named)


def join_meshes(
    meshes: Sequence[Domain],
    structures: Sequence[tuple[str, int | None]],
    source: object,
    notes: Notes,
) -> Domain:
    """One surface with a part for each structure, whichever order their meshes came in."""
    left_over, chosen = list(meshes), {}
    for stated_only in (True, False):
        for name, _ in structures:
            pool = [m for m in left_over if bool(m.structures) == stated_only]
            fits = [m for m in pool if agree(_structure(m), name)]
            if fits and name not in chosen:
                chosen[name] = fits[0]
                left_over.remove(fits[0])
    if len(chosen) < len(structures):
        raise InputError(
            f"{source} is of {listing(name for name, _ in structures)}, and the meshes given are "
            f"of {listing(map(_structure, meshes))}. Give the mesh of each."
        )
    vertices, faces, parts, offset = [], [], [], 0
    for name, size in structures:
        surface = chosen[name]
        if surface.faces is None or size not in (None, surface.size):
            raise InputError(f"{source}: {name} has {size} vertices, and its mesh {surface.size}.")
        vertices.append(np.pad(surface.coords, ((0, 0), (0, 3 - surface.coords.shape[1]))))
        faces.append(offset + surface.faces)
        parts.append((max(name, _structure(surface), key=len), surface.size))
        offset += surface.size
    _check_sides(
        {side_of(name): v[:, 0] for (name, _), v in zip(parts, vertices, strict=True)}, notes
    )
    joined = Domain.surface(np.concatenate(vertices), np.concatenate(faces))
    return replace(joined, structures=tuple(parts))


def _is_mesh(item: Any) -> bool:
    is_pair = isinstance(item, tuple | list) and len(item) == 2 and not np.isscalar(item[0])
    return is_pair or is_file_or_image(item) or isinstance(item, Domain)


def _structure(surface: Domain) -> str:
    return surface.structures[0][0] if surface.structures else ""


def _as(surface: Domain, structure: str) -> Domain:
    structure = settle(_structure(surface), structure, "The mesh")
    return replace(surface, structures=((structure, surface.mask.size),)) if structure else surface


def _check_sides(across: dict[str, np.ndarray], notes: Notes) -> None:
    if set(SIDES) <= across.keys():
        apart, width = across["Right"].mean() - across["Left"].mean(), np.ptp(across["Left"])
        if apart < -width / 4:
            notes.warn("The left mesh lies to the right of the right one. Check their order.")
        elif apart < width / 4:
            notes.warn(
                "The left and right meshes overlap, as inflated ones do, so models that use "
                "distances will mix the hemispheres. Give midthickness, white or pial surfaces."
            )
