"""Read images onto one analysis space, with memory that follows the masked matrix."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from imagereg.data.images import grids
from imagereg.data.images.cifti import cifti_domain, positions
from imagereg.data.images.formats import ImageSource, read_ahead
from imagereg.data.images.frames import Frame, Source, vertex_values
from imagereg.data.images.masking import LocationTally
from imagereg.data.images.masks import read_mask
from imagereg.data.images.meshes import join_meshes, read_mesh, read_meshes
from imagereg.data.images.names import find_names
from imagereg.data.images.overlays import cifti_volume, lay_over
from imagereg.data.images.parcels import parcel_domain
from imagereg.data.images.structures import settle
from imagereg.runtime.messages import InputError, Notes, count, listing
from imagereg.runtime.resources import require_memory
from imagereg.spatial.domain import Domain

_SMALLER = (
    "Give store= (--store), to work from disk; or a mask, a larger voxel_size or min_nonzero."
)


class SpaceOptions(NamedTuple):
    """The arguments of `load_study` that shape the space."""

    mesh: Any = None
    voxel_size: float | None = None
    coords: Any = None
    names: Any = None


class SpaceReader:
    """Reads each image as a vector over `domain`, whose space the first image defines."""

    def __init__(self, first: Source, options: SpaceOptions, notes: Notes) -> None:
        frame = first.read()
        self.first, self._notes, self._reoriented = first, notes, 0
        self.faces: np.ndarray | None = None  # of CIFTI's surfaces, where its domain is points
        self._shape, self._axis, self._factors = frame.values.shape, frame.axis, None
        self._affine: Any = frame.affine
        self._doubts: dict[str, dict[str, None]] = defaultdict(dict)
        self._columns: dict[tuple[str, ...], list[int]] = {}
        self._fortran: tuple[Domain | None, np.ndarray] = (None, np.empty(0, int))
        self.domain = self._space(frame, options)
        if options.voxel_size is not None:
            if self._affine is None or self.domain.kind != "grid":
                raise InputError(f"voxel_size needs a volume with an affine, and {first} is none.")
            self._factors = grids.coarsening_factors(self.domain.spacing, options.voxel_size)
            shape = grids.coarsen(self.domain.mask, self._factors).shape
            affine = grids.coarse_affine(self._affine, self._factors)
            self.domain = Domain.grid(np.ones(shape, bool), affine)
        if self.domain.kind == "grid":
            self.domain = replace(self.domain, space_code=frame.space_code)

    def apply_mask(self, mask: Any) -> None:
        """Keep the locations that a mask covers at least half of."""
        frame, label = read_mask(mask, self.domain, self._notes)
        if self._axis is not None and frame.values.shape == self._shape and frame.axis is None:
            frame = frame._replace(axis=self._axis)  # an array in the order of the CIFTI file
        if self.domain.kind != "grid" or self.domain.names:
            frame = frame._replace(axis=None) if self.domain.names else frame
            covered = lay_over(frame, self.domain, label)[self.domain.index]
        elif frame.parts or frame.names:
            raise InputError(f"{label} is of surfaces or parcels, and {self.first} is a volume.")
        else:
            volume = frame if frame.axis is None else cifti_volume(frame)
            covered = self._from_volume(volume, label, native=False)
        if not (keep := covered >= 0.5).any():
            raise InputError(f"{label} is empty: it keeps no location.")
        self.domain = self.domain.restrict(keep)

    def read(self, sources: Sequence[Source]) -> Iterator[np.ndarray]:
        """Each image over the domain's locations, as float32 unless the file is more precise."""
        return map(self._values, read_ahead(sources), map(str, sources))

    def _values(self, frame: Frame, label: str) -> np.ndarray:
        for doubt in frame.doubts:
            self._doubts[doubt][label] = None
        # Codes from 3 on each name one template, such as Talairach or MNI.
        own, usual = frame.space_code or 0, self.domain.space_code or 0
        if own != usual and min(own, usual) >= 3:
            self._doubts[f"the header names another template than {self.first}"][label] = None
        if self.domain.names:
            values = self._by_name(frame, label)
        elif self._axis is not None or frame.axis is not None:
            values = self._from_cifti(frame, label)
        elif self.domain.kind != "grid":
            values = self._from_vertices(frame, label)
        elif frame.parts or (frame.values.shape != self._shape and frame.affine is None):
            raise self._mismatch(frame, label)
        else:
            values = self._from_volume(frame, label, native=True)
        stored = frame.pieces[0].values.dtype
        return values.astype(np.result_type(stored.newbyteorder("="), np.float32), copy=False)

    @property
    def findings(self) -> Any:
        """What `tell` has to say so far, as JSON's types."""
        return self._reoriented, {doubt: dict(files) for doubt, files in list(self._doubts.items())}

    @findings.setter
    def findings(self, found: Any) -> None:
        self._reoriented, self._doubts = found[0], defaultdict(dict, found[1])

    def tell(self) -> None:
        """Say what was done to the images that were read, and what their headers leave in doubt."""
        if self._reoriented:
            images = count(self._reoriented, "image")
            self._notes.say(f"Reoriented {images} to the axes of {self.first}.")
        if self._factors is not None:
            sizes = "×".join(f"{size:.3g}" for size in self.domain.spacing)
            self._notes.say(f"Averaged the images into voxels of {sizes} mm.")
        for doubt, files in self._doubts.items():
            self._notes.warn(f"In {count(len(files), 'image')} ({listing(files, 2)}), {doubt}.")

    def _space(self, frame: Frame, options: SpaceOptions) -> Domain:
        meshes, first, notes = read_meshes(options.mesh), self.first, self._notes
        if frame.names is not None:
            return parcel_domain(frame, meshes, options.coords, options.names, first, notes)
        if options.coords is not None:
            raise InputError(f"coords is for parcels and wide tables, and {first} is neither.")
        if frame.axis is not None:
            domain, self.faces = cifti_domain(frame.axis, meshes, first, notes)
            return domain
        if frame.parts and not (len(meshes) == 1 and len(meshes[0].structures) > 1):
            if len(meshes) != len(frame.parts):
                raise InputError(f"{first} are two hemispheres. Give the mesh of each (--mesh).")
            sides = [(part.structure, None) for part in frame.parts]
            return join_meshes(meshes, sides, first, notes)
        if len(meshes) > 1:
            raise InputError(
                f"There are {len(meshes)} meshes, and {first} is one file. Give one mesh, or the "
                "files of both hemispheres."
            )
        if meshes:
            stated = ((frame.structure, meshes[0].mask.size),) if frame.structure else ()
            return replace(meshes[0], structures=meshes[0].structures or stated)
        if not frame.on_vertices:
            return Domain.grid(np.ones(self._shape, bool), frame.affine)
        image = first.open() if isinstance(first, ImageSource) else None
        if not isinstance(image, nib.GiftiImage) or not image.get_arrays_from_intent("triangle"):
            raise InputError(f"{first} holds values on a surface. Give its mesh (--mesh FILE).")
        notes.say(f"Took the mesh that {first} holds beside its values.")
        return read_mesh(image)

    def _by_name(self, frame: Frame, label: str) -> np.ndarray:
        if frame.names is None:
            raise self._mismatch(frame, label)
        if frame.names not in self._columns:
            self._columns[frame.names] = _positions_of(self.domain, frame.names, label)
        return frame.values[self._columns[frame.names]]

    def _from_cifti(self, frame: Frame, label: str) -> np.ndarray:
        if self._axis is None or frame.axis is None or frame.axis != self._axis:
            raise InputError(f"{label} holds other vertices or voxels than {self.first}.")
        full = np.full(self.domain.mask.size, np.nan)
        full[positions(self._axis)] = frame.values
        return full[self.domain.index]

    def _from_vertices(self, frame: Frame, label: str) -> np.ndarray:
        is_placed = frame.parts or frame.structure
        expected = (self.domain.structures if is_placed else ()) or (("", self.domain.mask.size),)
        if len(frame.pieces) != len(expected):
            raise InputError(f"{label} and the mesh differ in their number of hemispheres.")
        values, settled = [], []
        for part, (name, size) in zip(frame.pieces, expected, strict=True):
            settled.append((settle(part.structure, name, label), size))
            values.append(vertex_values(part, size, label))
        # Where the mesh does not name its hemisphere, the first image that does binds the rest.
        if is_placed and tuple(settled) != self.domain.structures:
            self.domain = replace(self.domain, structures=tuple(settled))
        return np.concatenate(values)[self.domain.mask]

    def _from_volume(self, frame: Frame, label: str, *, native: bool) -> np.ndarray:
        """Unless `native`, the frame may be on the domain's grid and not the first image's."""
        values = _on_grid(frame, self._shape, self._affine) if self._axis is None else None
        if values is not None:
            self._reoriented += native and values is not frame.values
            values = values if self._factors is None else grids.coarsen(values, self._factors)
        elif not native:
            values = _on_grid(frame, self.domain.mask.shape, self.domain.affine)
        if values is None:
            raise self._mismatch(frame, label)
        return self._masked(values.reshape(self.domain.mask.shape))

    def _masked(self, volume: np.ndarray) -> np.ndarray:
        """NIfTI is in Fortran's order, which a boolean mask walks several times as slowly."""
        mask = self.domain.mask
        if not volume.flags.f_contiguous:
            return volume[mask]
        if self._fortran[0] is not self.domain:
            self._fortran = self.domain, np.ravel_multi_index(mask.nonzero(), mask.shape, order="F")
        return volume.ravel(order="F").take(self._fortran[1])

    def _mismatch(self, frame: Frame, label: str) -> InputError:
        how = f"its shape is {frame.values.shape}, not {self._shape}"
        placed = frame.affine is not None and self._affine is not None
        if placed and frame.values.shape == self._shape:
            own, expected = np.round([frame.affine, self._affine], 2)[:, :3].tolist()
            how = f"its affine is {own}, not {expected}"
        return InputError(
            f"{label} is not in the space of {self.first}: {how}. Nothing is resampled unasked: "
            "bring it there first, for example with nilearn.image.resample_to_img."
        )


def read_varying(
    reader: SpaceReader, sources: Sequence[Source]
) -> tuple[LocationTally, "PackedImages"]:
    """Read every image once, before the mask is known."""
    tally, packed = LocationTally(reader.domain.size), PackedImages()
    for number, values in enumerate(reader.read(sources), 1):
        tally.add(values[None])
        packed.add(values)
        if number in (2, 10, 100):
            needed = packed.nbytes / (number - 1) * (len(sources) - number)
            require_memory(needed, f"Reading {len(sources):,} images", _SMALLER)
    return tally, packed


def read_at(reader: SpaceReader, sources: Sequence[Source], domain: Domain) -> np.ndarray | None:
    """Read every image at the locations of another domain, or None if it is in another space."""
    own = reader.domain
    position: Any = np.arange(own.mask.size).reshape(own.mask.shape)
    if own.names and domain.names:
        wanted = _positions_of(domain, own.names, str(sources[0]))
        return np.stack([values[wanted] for values in reader.read(sources)])
    if not own.same_space(domain):
        if own.affine is None or domain.affine is None:
            return None
        position = _on_grid(Frame(position, own.affine), domain.mask.shape, domain.affine)
    if position is None:
        return None
    inside = position[domain.mask]
    return np.stack([own.scatter(values).ravel()[inside] for values in reader.read(sources)])


class PackedImages:
    """Images held as the values that differ from the first's, so a background is stored once."""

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

    @property
    def locations(self) -> int:
        return len(self._first)

    def image(self, row: int) -> np.ndarray:
        bits, values = self._rows[row]
        full = self._first.astype(np.result_type(self._first, values))
        full[np.unpackbits(bits, count=len(full)).view(bool)] = values
        return full

    def select(self, rows: np.ndarray, keep: np.ndarray) -> np.ndarray:
        """The (subject, location) matrix of these rows and locations. This empties the pack."""
        self._rows = [self._rows[row] for row in rows]
        dtype = np.result_type(*{values.dtype for _, values in self._rows})
        shape = (len(self._rows), int(keep.sum()))
        needed = shape[0] * shape[1] * dtype.itemsize
        require_memory(needed, f"A matrix of {shape[0]:,} images × {shape[1]:,} voxels", _SMALLER)
        matrix = np.empty(shape, dtype)
        while self._rows:
            matrix[len(self._rows) - 1] = self.image(-1)[keep]
            self._rows.pop()
        return matrix


def _positions_of(domain: Domain, names: tuple[str, ...], label: str) -> list[int]:
    """Where each of a domain's locations stands among other names."""
    assert domain.names is not None
    found = find_names(domain.names, names)
    if absent := [domain.names[k] for k in domain.index if found[k] is None]:
        raise InputError(f"{label} lacks {count(len(absent), 'location')}: {listing(absent)}.")
    return [position for k in domain.index if (position := found[k]) is not None]


def _on_grid(frame: Frame, shape: tuple[int, ...], affine: np.ndarray | None) -> np.ndarray | None:
    if frame.affine is None or affine is None:
        return frame.values if frame.values.shape == shape else None
    return grids.reorient(frame.values, frame.affine, shape, affine)
