"""Read images onto one analysis space, with memory that follows the masked matrix."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from imagereg.data import grids
from imagereg.data.cifti import cifti_domain
from imagereg.data.formats import Frame, ImageSource, read_mesh
from imagereg.data.masking import LocationTally
from imagereg.messages import InputError
from imagereg.resources import require_memory
from imagereg.spatial.domain import Domain

_SMALLER = "Give a mask, a larger voxel_size or min_nonzero."


class SpaceReader:
    """Reads each image as a vector over `domain`, whose space the first image defines."""

    def __init__(self, first: ImageSource, mesh: Any, voxel_size: float | None) -> None:
        frame = first.read()
        self.first, self.mesh, self.reoriented = first, mesh, 0
        self._shape = frame.values.shape
        self._affine: Any = frame.affine
        self._brain_models, self._factors = frame.brain_models, None
        if frame.brain_models is not None:
            self.domain, self._position = cifti_domain(frame.brain_models, mesh, first)
        elif mesh is not None:
            self.domain = read_mesh(mesh)
            if frame.values.size != self.domain.size:
                raise InputError(
                    f"{first} has {frame.values.size:,} values, and the mesh "
                    f"{self.domain.size:,} vertices. Give the mesh that the data was made on."
                )
        elif frame.on_vertices:
            raise InputError(f"{first} holds values on a surface. Give its mesh (--mesh FILE).")
        else:
            self.domain = Domain.grid(np.ones(self._shape, bool), frame.affine)
        if voxel_size is not None:
            if self._affine is None or self.domain.kind != "grid":
                raise InputError(f"voxel_size needs a volume with an affine, and {first} is none.")
            self._factors = grids.coarsening_factors(self.domain.spacing, voxel_size)
            shape = grids.coarsen(self.domain.mask, self._factors).shape
            affine = grids.coarse_affine(self._affine, self._factors)
            self.domain = Domain.grid(np.ones(shape, bool), affine)

    def apply_mask(self, mask: Any) -> None:
        """Keep the locations that a mask covers at least half of."""
        if isinstance(mask, Domain):
            mask = mask.mask if self._affine is None else Frame(mask.mask, mask.affine)
        if isinstance(mask, np.ndarray | list):
            mask = Frame(np.asarray(mask))
        label = "The mask"
        if not isinstance(mask, Frame):
            source = ImageSource(mask if hasattr(mask, "header") else Path(mask))
            mask, label = source.read(), f"The mask {source}"
        inside = mask._replace(values=np.nan_to_num(mask.values) != 0)
        keep = self.place(inside, label) >= 0.5
        if not keep.any():
            raise InputError(f"{label} is empty: it keeps no location.")
        self.domain = self.domain.restrict(keep)

    def read(self, source: ImageSource) -> np.ndarray:
        """One image over the domain's locations, as float32 unless the file is more precise."""
        frame = source.read()
        if frame.values.shape != self._shape and frame.affine is None:
            raise self._mismatch(frame, str(source))
        precision = np.result_type(frame.values.dtype.newbyteorder("="), np.float32)
        return self.place(frame, str(source), native=True).astype(precision)

    def place(self, frame: Frame, label: str, *, native: bool = False) -> np.ndarray:
        """A frame over the domain's locations. Unless `native`, it may be on the coarse grid."""
        if self._brain_models is not None:
            if frame.brain_models != self._brain_models:
                raise InputError(f"{label} holds other vertices or voxels than {self.first}.")
            full = np.full(self.domain.mask.size, np.nan)
            full[self._position] = frame.values
            return full[self.domain.index]
        if self.domain.kind != "grid":
            if frame.values.size != self.domain.mask.size:
                raise self._mismatch(frame, label)
            return frame.values.ravel()[self.domain.mask]
        values = _on_grid(frame, self._shape, self._affine)
        if values is not None:
            self.reoriented += native and values is not frame.values
            values = values if self._factors is None else grids.coarsen(values, self._factors)
        elif not native:
            values = _on_grid(frame, self.domain.mask.shape, self.domain.affine)
        if values is None:
            raise self._mismatch(frame, label)
        return values[self.domain.mask]

    def _mismatch(self, frame: Frame, label: str) -> InputError:
        how = f"its shape is {frame.values.shape}, not {self._shape}"
        if frame.values.shape == self._shape and frame.affine is not None:
            own, expected = (np.round(a[:3], 2).tolist() for a in (frame.affine, self._affine))
            how = f"its affine is {own}, not {expected}"
        return InputError(
            f"{label} is not in the space of {self.first}: {how}. Nothing is resampled unasked: "
            "bring it there first, for example with nilearn.image.resample_to_img."
        )


def read_varying(
    reader: SpaceReader, sources: Sequence[ImageSource]
) -> tuple[LocationTally, "PackedImages"]:
    """Read every image once, before the mask is known."""
    tally, packed = LocationTally(reader.domain.size), PackedImages()
    for number, source in enumerate(sources, 1):
        values = reader.read(source)
        tally.add(values[None])
        packed.add(values)
        if number in (2, 10, 100):
            needed = packed.nbytes / (number - 1) * (len(sources) - number)
            require_memory(needed, f"Reading {len(sources):,} images", _SMALLER)
    return tally, packed


def read_at(
    reader: SpaceReader, sources: Sequence[ImageSource], domain: Domain
) -> np.ndarray | None:
    """Read every image at the locations of another domain, or None if it is in another space."""
    own = reader.domain
    position: Any = np.arange(own.mask.size).reshape(own.mask.shape)
    if not own.same_space(domain):
        if own.affine is None or domain.affine is None:
            return None
        position = _on_grid(Frame(position, own.affine), domain.mask.shape, domain.affine)
    if position is None:
        return None
    wanted = position[domain.mask]
    return np.stack([own.scatter(reader.read(source)).ravel()[wanted] for source in sources])


class PackedImages:
    """Images held as their departures from the first, so that a shared background is free."""

    def __init__(self) -> None:
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self._first = np.empty(0)
        self.nbytes = 0

    def add(self, values: np.ndarray) -> None:
        if not self._rows:
            self._first = values
        differs = (values != self._first) & ~(np.isnan(values) & np.isnan(self._first))
        self._rows.append((np.packbits(differs), values[differs]))
        self.nbytes += sum(part.nbytes for part in self._rows[-1])

    def unpack(self, keep: np.ndarray) -> np.ndarray:
        """The (subject, location) matrix at the kept locations. This empties the pack."""
        dtype = np.result_type(*{values.dtype for _, values in self._rows})
        shape = (len(self._rows), int(keep.sum()))
        needed = shape[0] * shape[1] * dtype.itemsize
        require_memory(needed, f"A matrix of {shape[0]:,} images × {shape[1]:,} voxels", _SMALLER)
        matrix = np.empty(shape, dtype)
        while self._rows:
            bits, values = self._rows.pop()
            full = self._first.astype(dtype)
            full[np.unpackbits(bits, count=len(full)).view(bool)] = values
            matrix[len(self._rows)] = full[keep]
        return matrix


def _on_grid(frame: Frame, shape: tuple[int, ...], affine: np.ndarray | None) -> np.ndarray | None:
    if frame.affine is None or affine is None:
        return frame.values if frame.values.shape == shape else None
    return grids.reorient(frame.values, frame.affine, shape, affine)
