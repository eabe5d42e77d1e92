"""Values on vertices, from GIFTI and from FreeSurfer's own formats."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from imagereg.data.images.frames import Frame
from imagereg.data.images.structures import agree, side_of_file, structure_name
from imagereg.runtime.messages import InputError
from imagereg.runtime.resources import require_memory

_CURVATURE, _TRIANGLES = b"\xff\xff\xff", b"\xff\xff\xfe"
_NOT_VALUES = {
    nib.nifti1.intent_codes.code[name] for name in ("pointset", "triangle", "node index", "vector")
}


def read_freesurfer(path: Path) -> Frame | None:
    """A morphometry, `.annot` or `.label` file. None for any other."""
    if path.suffix == ".annot":
        labels, _, names = nib.freesurfer.read_annot(path)
        legend = {k: name.decode(errors="replace") for k, name in enumerate(names)}
        values = np.where(labels < 0, np.nan, labels)
        return Frame(values, on_vertices=True, legend=legend, counts_from_zero=True)
    if path.suffix == ".label":
        vertices = np.atleast_1d(nib.freesurfer.read_label(path))
        return _scattered(np.ones(len(vertices)), vertices)
    with path.open("rb") as file:
        start = file.read(7)
    if start.startswith(_TRIANGLES):
        raise InputError(f"{path} is a mesh, where values on a mesh were expected.")
    if not start.startswith(_CURVATURE):
        return None
    if int.from_bytes(start[3:]) * 4 + 15 > path.stat().st_size:
        raise EOFError("it has fewer values than its header counts")
    return Frame(nib.freesurfer.read_morph_data(path), on_vertices=True)


def gifti_maps(image: nib.GiftiImage) -> list[tuple[np.ndarray, str]]:
    """Each map with its name. A mesh that is stored beside them is passed over."""
    maps = []
    for array in image.darrays:
        if array.intent not in _NOT_VALUES and array.data is not None and array.data.size:
            columns = array.data.reshape(len(array.data), -1)
            # Some tools write one map as a row.
            for values in columns if len(columns) == 1 else columns.T:
                maps.append((values, array.meta.get("Name", "")))
    return maps


def gifti_frame(image: nib.GiftiImage, number: int) -> Frame:
    """One map, in the order of the mesh even if the file lists its vertices in another."""
    values = gifti_maps(image)[number][0]
    listed = image.get_arrays_from_intent("node index")
    frame = _scattered(values, listed[0].data.ravel()) if listed else Frame(values)
    legend = {label.key: getattr(label, "label", "") for label in image.labeltable.labels}
    return frame._replace(on_vertices=True, structure=gifti_structure(image), legend=legend or None)


def gifti_structure(image: nib.GiftiImage) -> str:
    """The structure that the file, or else one of its arrays, says it is of."""
    holders: list[Any] = [image, *image.darrays]
    names = (structure_name(own.meta.get("AnatomicalStructurePrimary")) for own in holders)
    return next(filter(None, names), "")


def with_structure_of_name(frame: Frame, path: str | None) -> Frame:
    """Take the hemisphere from the file's name where the file does not state it."""
    named, stated = side_of_file(path), frame.structure
    if not agree(named, stated):
        return frame._replace(doubts=(f"the name says {named} and the file {stated}, as taken",))
    return frame._replace(structure=stated or named)


def _scattered(values: np.ndarray, vertices: np.ndarray) -> Frame:
    if len(vertices) != len(values) or len(np.unique(vertices)) < len(values) or vertices.min() < 0:
        raise ValueError("its list of vertices does not fit its values")
    size = int(vertices.max()) + 1
    require_memory(8 * size, f"A list of {size:,} vertices", "Check that the file is not damaged.")
    full = np.full(size, np.nan, np.result_type(values.dtype.newbyteorder("="), np.float32))
    full[vertices.astype(int)] = values
    return Frame(full, on_vertices=True, sparse=True)
