"""Small meshes and surface files for tests."""

import nibabel as nib
import numpy as np
from nibabel import cifti2


def lattice(side=4, x=0.0):
    """The vertices and triangles of a flat square, a millimetre apart."""
    index = np.arange(side**2).reshape(side, side)
    a, b, c, d = (index[i : side - 1 + i, j : side - 1 + j].ravel() for i in (0, 1) for j in (0, 1))
    rows, columns = np.indices((side, side)).reshape(2, -1)
    vertices = np.c_[rows + x, columns, np.zeros(side**2)]
    return vertices.astype(np.float32), np.r_[np.c_[a, b, c], np.c_[d, c, b]].astype(np.int32)


LEFT, RIGHT = lattice(x=-20), lattice(x=20)


def gifti(*arrays, structure=None):
    """Each array is values, or (values, intent)."""
    pairs = [array if isinstance(array, tuple) else (np.float32(array), 0) for array in arrays]
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*pair) for pair in pairs], meta=meta)


def mesh_image(mesh, structure=None):
    return gifti((mesh[0], "pointset"), (mesh[1], "triangle"), structure=structure)


def cortex(name, vertices=range(16)):
    return cifti2.BrainModelAxis.from_surface(np.array(vertices), 16, name)


def dense(values, axis, labels=None):
    table = {k: (name, (1, 1, 1, 1)) for k, name in enumerate(labels or ())}
    first = cifti2.LabelAxis(["atlas"], [table]) if labels else cifti2.ScalarAxis(["map"])
    return nib.Cifti2Image(np.float32(values)[None], (first, axis))
