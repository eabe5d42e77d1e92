"""Open image files of every supported format, one subject's values at a time."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.filebasedimages import FileBasedImage

from imagereg.data.images.frames import Frame, Source
from imagereg.data.images.headers import volume_frame
from imagereg.data.images.surface_files import (
    gifti_frame,
    gifti_maps,
    read_freesurfer,
    with_structure_of_name,
)
from imagereg.runtime.messages import InputError
from imagereg.runtime.parallel import in_order
from imagereg.runtime.resources import require_memory

_READ_AHEAD = 2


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
        with naming_failures(self):
            if (frames := _count_frames(image := self.open())) > 1:
                _require_whole(image)
            return frames

    def frame_names(self) -> list[str]:
        """The names that a GIFTI or CIFTI file gives its maps."""
        with naming_failures(self):
            if isinstance(image := self.open(), nib.GiftiImage):
                return [name for _, name in gifti_maps(image)]
            axis = image.header.get_axis(0) if isinstance(image, nib.Cifti2Image) else None
            return [str(name) for name in getattr(axis, "name", [])]

    def read(self) -> Frame:
        with naming_failures(self):
            image = self.open()
            single = self.frame is None and not isinstance(image, np.ndarray)
            if single and (frames := _count_frames(image)) != 1:
                raise InputError(f"{self} holds {frames} images, where one was expected.")
            frame = _read_frame(image, self)
        if frame.values.dtype.kind not in "biuf":
            raise InputError(f"{self} holds {frame.values.dtype} values, not real numbers.")
        return frame if frame.axis is not None else with_structure_of_name(frame, self.path)

    def open(self) -> Any:
        """The nibabel image, array or frame, with as little read as its format allows."""
        if not isinstance(self.image, Path):
            return self.image
        with naming_failures(self):
            if self.frame is None:
                return _open_file(self.image)
            return _open_series(self.image.resolve(), self.image.stat().st_mtime_ns)


@dataclass(frozen=True, eq=False)
class HemispherePair:
    """A subject's left and right files, read as one image."""

    left: ImageSource
    right: ImageSource

    def __str__(self) -> str:
        return f"{self.left} with {self.right}"

    def read(self) -> Frame:
        left = self.left.read().on_side("Left", self.left)
        right = self.right.read().on_side("Right", self.right)
        return Frame(np.empty(0), parts=(left, right), doubts=left.doubts + right.doubts)


def read_ahead(sources: Sequence[Source]) -> Iterator[Frame]:
    """Each source's frame, in order. Threads unpack the next few compressed NIfTI files meanwhile.

    Nothing else gains, or is safe: the frames of a series share one open file.
    """
    if not all(map(_is_packed, sources)):
        yield from (source.read() for source in sources)
        return
    with ThreadPoolExecutor(_READ_AHEAD) as pool:
        yield from in_order((pool.submit(source.read) for source in sources), _READ_AHEAD)


def is_file_or_image(given: Any) -> bool:
    """Whether `given` is a path or a nibabel image."""
    return isinstance(given, str | os.PathLike | FileBasedImage)


def source_of(given: Any) -> ImageSource:
    """The source for a path or a nibabel image."""
    is_path = isinstance(given, str | os.PathLike)
    return ImageSource(Path(given).expanduser().absolute() if is_path else given)


@contextmanager
def naming_failures(source: object) -> Iterator[None]:
    """Turn a failure to read into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{source} cannot be read: {error}.") from error
    # On a damaged file, the readers let through whatever their parsers meet, even a bare Exception.
    except Exception as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"{source} cannot be read: it is truncated, damaged or not an image ({reason})."
        ) from error


def _open_file(path: Path, **options: bool) -> Any:
    if path.suffix.lower() == ".npy":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    if path.name.endswith(".gii.dset"):
        return nib.GiftiImage.from_bytes(path.read_bytes())
    # An Analyze .img has no header, so it may begin with any bytes.
    if path.suffix.lower() != ".img" and (frame := read_freesurfer(path)) is not None:
        return frame
    if path.suffix.lower() not in (".mgz", ".mgh"):
        return nib.load(path, **({} if ".gii" in path.suffixes else options))
    with warnings.catch_warnings():
        # nibabel leaves an MGZ header's file for the garbage collector to close.
        warnings.simplefilter("ignore", ResourceWarning)
        return nib.load(path, **options)


@lru_cache(maxsize=2)
def _open_series(path: Path, modified: int) -> Any:
    """Keep a compressed series open, so that each frame does not unpack all those before it."""
    return _open_file(path, keep_file_open=True)


def _count_frames(image: Any) -> int:
    if isinstance(image, Frame):
        return 1
    if isinstance(image, nib.GiftiImage):
        return len(gifti_maps(image))
    if isinstance(image, nib.Cifti2Image | np.ndarray):
        return image.shape[0]
    return math.prod(map(int, image.shape[3:]))


def _require_whole(image: Any) -> None:
    """Refuse a file that is shorter than its header says, before memory is set aside for it."""
    file = getattr(getattr(image, "dataobj", None), "file_like", None)
    is_plain = isinstance(file, str) and file.endswith((".nii", ".img", ".mgh"))
    if is_plain and math.prod(map(int, image.shape)) > Path(str(file)).stat().st_size:
        raise EOFError("it has fewer values than its header counts")


def _read_frame(image: Any, source: ImageSource) -> Frame:
    frame = source.frame or 0
    if isinstance(image, Frame):
        return image
    if isinstance(image, np.ndarray):
        return Frame(np.asarray(image if source.frame is None else image[frame]))
    if isinstance(image, nib.GiftiImage):
        return gifti_frame(image, frame)
    shape = tuple(map(int, image.shape[:3]))
    if math.prod(shape) > 1e7:
        what = f"{source}, whose header claims {'×'.join(map(str, shape))} voxels,"
        require_memory(24 * math.prod(shape), what, "Check that the header is not damaged.")
    _require_whole(image)
    if isinstance(image, nib.Cifti2Image):
        return _cifti_frame(image, frame, source)
    if source.frame is None:
        values = _all_values(image, source).reshape(shape, order="A")
    else:
        position = np.unravel_index(frame, image.shape[3:])
        values = np.asarray(image.dataobj[(..., *map(int, position))])
    return volume_frame(image, values)


def _all_values(image: Any, source: ImageSource) -> np.ndarray:
    if not _is_packed(source):
        return np.asanyarray(image.dataobj)
    # ISA-L unpacks three times as fast as zlib, which nibabel would use.
    with igzip.open(str(source.image)) as image.dataobj.file_like:
        return np.asanyarray(image.dataobj)


def _is_packed(source: Source) -> bool:
    if not isinstance(source, ImageSource) or not isinstance(source.image, Path):
        return False
    return source.frame is None and source.image.name.endswith(".nii.gz")


def _cifti_frame(image: nib.Cifti2Image, number: int, source: ImageSource) -> Frame:
    maps, axis = image.header.get_axis(0), image.header.get_axis(1)
    located = nib.cifti2.BrainModelAxis | nib.cifti2.ParcelsAxis
    if image.ndim != 2 or not isinstance(axis, located) or isinstance(maps, located):
        raise InputError(f"{source} is CIFTI, but not maps over vertices, voxels or parcels.")
    frame = Frame(np.asarray(image.dataobj[number]), axis=axis)
    if len(axis) != frame.values.size or not _lies_inside(axis):
        raise ValueError("its header lists vertices or voxels that it does not have")
    if isinstance(axis, nib.cifti2.ParcelsAxis):
        frame = frame._replace(names=tuple(map(str, axis.name)))
    if isinstance(maps, nib.cifti2.LabelAxis):
        frame = frame._replace(legend={k: name for k, (name, _) in maps.label[number].items()})
    return frame


def _lies_inside(axis: Any) -> bool:
    if isinstance(axis, nib.cifti2.ParcelsAxis):
        surfaces = [entry for parcel in axis.vertices for entry in parcel.items()]
        voxels = np.concatenate([np.reshape(own, (-1, 3)) for own in axis.voxels])
    else:
        surfaces = [(name, axis.vertex[axis.name == name]) for name in axis.nvertices]
        voxels = axis.voxel[axis.volume_mask]
    on_meshes = all(np.all(own < axis.nvertices[name]) for name, own in surfaces)
    return on_meshes and (not voxels.size or bool((voxels < axis.volume_shape).all()))
