"""Open image and mesh files of every supported format, one subject's values at a time."""

import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from imagereg.messages import InputError
from imagereg.resources import require_memory
from imagereg.spatial.domain import Domain

_UNREADABLE = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    ExpatError,
    ImageFileError,
    HeaderDataError,
)


class Frame(NamedTuple):
    """One subject's image."""

    values: np.ndarray
    affine: np.ndarray | None = None
    on_vertices: bool = False
    brain_models: Any = None  # CIFTI's account of which vertices and voxels it holds


@dataclass(frozen=True, eq=False)
class ImageSource:
    """A file or an image in memory, and which of its frames is meant if it has several."""

    image: Any
    frame: int | None = None

    @property
    def path(self) -> str | None:
        return str(self.image) if isinstance(self.image, Path) else self.image.get_filename()

    def __str__(self) -> str:
        name = self.path or "an image in memory"
        return name if self.frame is None else f"{name} (frame {self.frame})"

    def count_frames(self) -> int:
        with _naming_failures(self):
            return _count_frames(self._open())

    def read(self) -> Frame:
        with _naming_failures(self):
            image = self._open()
            single = self.frame is None and not isinstance(image, np.ndarray)
            if single and (frames := _count_frames(image)) != 1:
                raise InputError(f"{self} holds {frames} images, where one was expected.")
            frame = _read_frame(image, self)
        if frame.values.dtype.kind not in "biuf":
            raise InputError(f"{self} holds {frame.values.dtype} values, not real numbers.")
        return frame

    def _open(self) -> Any:
        if not isinstance(self.image, Path):
            return self.image
        if self.frame is None:
            return _open_file(self.image)
        return _open_series(self.image.resolve(), self.image.stat().st_mtime_ns)


def read_mesh(mesh: Any) -> Domain:
    """A surface from a GIFTI or FreeSurfer file, a GIFTI image, or (vertices, faces)."""
    if isinstance(mesh, Domain):
        return mesh
    if isinstance(mesh, tuple | list):
        return Domain.surface(*mesh)
    with _naming_failures(mesh):
        if not isinstance(mesh, nib.GiftiImage):
            if ".gii" not in Path(mesh).suffixes:
                return Domain.surface(*nib.freesurfer.read_geometry(mesh))
            mesh = nib.load(mesh)
        parts = [mesh.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
    if not all(parts):
        raise InputError(f"The mesh {mesh.get_filename()} holds no vertices and triangles.")
    return Domain.surface(parts[0][0].data, parts[1][0].data)


@contextmanager
def _naming_failures(source: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{source} cannot be read: {error}.") from error
    except _UNREADABLE as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"{source} cannot be read: it is truncated, damaged or not an image ({reason})."
        ) from error


def _open_file(path: Path, **options: bool) -> Any:
    if path.suffix.lower() == ".npy":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    with warnings.catch_warnings():
        # nibabel leaves an MGZ header's file for the garbage collector to close.
        warnings.simplefilter("ignore", ResourceWarning)
        return nib.load(path, **({} if ".gii" in path.suffixes else options))


@lru_cache(maxsize=1)
def _open_series(path: Path, modified: int) -> Any:
    """Keep a compressed series open, so that each frame does not unpack all those before it."""
    return _open_file(path, keep_file_open=True)


def _count_frames(image: Any) -> int:
    if isinstance(image, nib.GiftiImage):
        return len(_gifti_maps(image))
    if isinstance(image, nib.Cifti2Image | np.ndarray):
        return image.shape[0]
    return math.prod(map(int, image.shape[3:]))


def _gifti_maps(image: nib.GiftiImage) -> list[np.ndarray]:
    arrays = [array.data for array in image.darrays]
    return [row for data in arrays for row in data.reshape(len(data), -1).T]


def _read_frame(image: Any, source: ImageSource) -> Frame:
    frame = source.frame or 0
    if isinstance(image, np.ndarray):
        return Frame(np.asarray(image if source.frame is None else image[frame]))
    if isinstance(image, nib.GiftiImage):
        return Frame(_gifti_maps(image)[frame], on_vertices=True)
    shape = tuple(map(int, image.shape[:3]))
    if math.prod(shape) > 1e7:
        what = f"{source}, whose header claims {'×'.join(map(str, shape))} voxels,"
        require_memory(24 * math.prod(shape), what, "Check that the header is not damaged.")
    if isinstance(image, nib.Cifti2Image):
        return Frame(np.asarray(image.dataobj[frame]), brain_models=image.header.get_axis(1))
    if source.frame is None:
        values = np.asanyarray(image.dataobj).reshape(shape, order="A")
    else:
        position = np.unravel_index(frame, image.shape[3:])
        values = np.asarray(image.dataobj[(..., *map(int, position))])
    return Frame(values, image.affine)
