"""An atlas's labels at the locations of a domain."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from imagereg.data.formats import Frame, ImageSource
from imagereg.messages import InputError
from imagereg.spatial.domain import Domain


def atlas_labels(atlas: Any, domain: Domain) -> np.ndarray:
    """A whole number for each location, which is 0 outside every region.

    `atlas` is a file, a nibabel image, or an array over the domain's locations or its whole space.
    A volume with an affine is read at the voxel nearest to each location.
    """
    if isinstance(atlas, str | Path) or hasattr(atlas, "header"):
        frame = ImageSource(atlas if hasattr(atlas, "header") else Path(atlas)).read()
    else:
        frame = Frame(np.asarray(atlas))
    values = frame.values
    placed = domain.affine is not None or domain.kind != "grid"
    if frame.affine is not None and values.ndim == 3 and placed and values.shape[1:] != (1, 1):
        labels = sample_volume(values, frame.affine, _millimetres(domain))
    elif values.shape == domain.mask.shape or values.size == domain.mask.size == len(values):
        labels = values.reshape(domain.mask.shape)[domain.mask]
    elif values.shape == (domain.size,):
        labels = values
    else:
        raise InputError(f"The atlas has shape {values.shape}, which does not fit {domain}.")
    if labels.dtype.kind not in "biuf" or (np.nan_to_num(labels) % 1 != 0).any():
        raise InputError("The atlas must hold whole-number labels, and it holds other values.")
    labels = np.nan_to_num(labels).astype(int)
    if not labels.any():
        raise InputError(f"The atlas labels none of the locations of {domain}. Check its space.")
    return labels


def sample_volume(values: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The voxel nearest to each (point, 3), or 0 outside the volume."""
    voxels = np.rint(apply_affine(np.linalg.inv(affine), points)).astype(int)
    inside = ((voxels >= 0) & (voxels < values.shape)).all(axis=1)
    return np.where(inside, values[tuple((voxels * inside[:, None]).T)], 0)


def _millimetres(domain: Domain) -> np.ndarray:
    points = np.argwhere(domain.mask) if domain.kind == "grid" else domain.coords
    return apply_affine(domain.grid_affine, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
