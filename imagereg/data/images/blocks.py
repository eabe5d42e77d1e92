"""Images read a block at a time, whatever holds their values."""

import hashlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from imagereg.data.images.addresses import address_of, open_address
from imagereg.runtime.resources import require_memory
from imagereg.runtime.stopping import check_stop

# Larger blocks leave the cache, and each of their temporaries has to be paged in afresh.
BLOCK_ENTRIES = 2**19
# What one read from a disk takes, and one thread or worker has to do at a time.
SLAB_ENTRIES = 2**25


class Images(np.lib.mixins.NDArrayOperatorsMixin):
    """(subject, location) values, with NaN in the gaps, left where they are.

    The source has a `shape`, with the subjects first, and can be sliced: an array, a memory map, or
    a Zarr or Dask array. Indexing reads only what it needs. Any other use as an array reads it all.

    Attributes:
        source: What holds the values.
        rows: Each subject's position in the source.
        columns: Each location's position in one of the source's images, flattened.
    """

    ndim = 2

    def __init__(self, values: Any) -> None:
        if isinstance(values, Images):
            vars(self).update(vars(values))
            return
        self.source: Any = values
        self.rows = np.arange(values.shape[0])
        self.columns = np.arange(math.prod(values.shape[1:]))
        self.dtype = np.result_type(np.dtype(values.dtype).newbyteorder("="), np.float32)

    @property
    def subjects(self) -> int:
        return len(self.rows)

    @property
    def locations(self) -> int:
        return len(self.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.subjects, self.locations

    @property
    def size(self) -> int:
        return self.subjects * self.locations

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def select(self, rows: Any = slice(None), where: Any = slice(None)) -> "Images":
        """Some subjects at some locations, still unread."""
        part = Images(self)
        part.rows, part.columns = self.rows[rows], self.columns[where]
        if vars(part).pop("count", None) is not None and np.array_equal(part.rows, self.rows):
            part.count = self.count[where]
        return part

    def at(self, where: np.ndarray | slice) -> np.ndarray:
        """The values at some of the locations. It may be a view."""
        return self._read(self.rows, self.columns[where])

    def by_location(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All the subjects at a few locations at a time."""
        for slab in slabs(self.locations, self.subjects):
            yield from _in_blocks(self.at(slab), slab.start, axis=1)

    def by_subject(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A few whole images at a time."""
        for band in self.bands():
            yield from _in_blocks(self._read(self.rows[band], self.columns), band.start, axis=0)

    def bands(self) -> list[slice]:
        """Slices of the subjects, no thinner than the source's chunks."""
        return slabs(self.subjects, self.locations, min(self._height, 4096))

    def project(self, maps: np.ndarray) -> np.ndarray:
        """The (subject, ·) products of the images with (location, ·) maps."""
        return sum((values @ maps[block] for block, values in self.by_location()), np.zeros(()))

    @cached_property
    def count(self) -> np.ndarray:
        """The number of subjects who have each location."""
        count = np.full(self.locations, self.subjects)
        for _, values in self.by_subject():
            if not (present := np.isfinite(values)).all():
                count -= len(values) - present.sum(axis=0)
        return count

    def __len__(self) -> int:
        return self.subjects

    def __repr__(self) -> str:
        return f"Images({self.subjects} × {self.locations}, in a {type(self.source).__name__})"

    def __iter__(self) -> Iterator[np.ndarray]:
        return (image for _, some in self.by_subject() for image in some)

    def __getitem__(self, key: Any) -> Any:
        pair = key if isinstance(key, tuple) else (key, slice(None))
        # Only an index for each axis, of which at most one is a list, picks rows and columns.
        if len(pair) != 2 or any(own is None for own in pair) or sum(map(np.ndim, pair)) > 1:
            return np.asarray(self)[key]
        rows, columns = self.rows[pair[0]], self.columns[pair[1]]
        values = self._read(np.atleast_1d(rows), np.atleast_1d(columns))
        return values.reshape(np.shape(rows) + np.shape(columns))[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        is_view = isinstance(self.source, np.ndarray) and self.nbytes == self.source.nbytes
        if self.size > SLAB_ENTRIES and not is_view:
            require_memory(
                self.nbytes,
                f"Reading all {self.subjects:,} images at once, as this step does,",
                "Use fewer subjects or locations.",
            )
        return np.array(self.at(slice(None)), dtype, copy=copy or None)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        arrays = (np.asarray(own) if isinstance(own, Images) else own for own in inputs)
        if any(isinstance(own, Images) for own in options.get("out", ())):
            del options["out"]  # `images *= 2` makes a new array, and leaves the source as it is
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __deepcopy__(self, memo: Any) -> "Images":
        return Images(self)

    def __getstate__(self) -> dict[str, Any]:
        """A memory map travels as its address, where NumPy would send its values."""
        address = address_of(self.source) if isinstance(self.source, np.ndarray) else None
        return vars(self) | {"source": address or self.source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_address = isinstance(source := state["source"], dict)
        vars(self).update(state, source=open_address(source) if is_address else source)

    @property
    def _height(self) -> int:
        """The subjects in one of the source's chunks."""
        return int(np.max((getattr(self.source, "chunks", None) or (1,))[0]))

    def _read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        source = self.source
        if not (rows.size and columns.size):
            return np.empty((rows.size, columns.size), self.dtype)
        if isinstance(source, np.ndarray) and (source.ndim == 2 or source.flags.c_contiguous):
            values = _picked(np.asarray(source).reshape(len(source), -1), rows, columns)
            return values.astype(self.dtype, copy=False)
        # Only slices are sure to work, so each read is of the box around a band of the rows.
        inner = math.prod(source.shape[2:])
        first, last = columns.min() // inner, columns.max() // inner + 1
        height = max(SLAB_ENTRIES // ((last - first) * inner * self._height), 1) * self._height
        bands, values = rows // height, np.empty((rows.size, columns.size), self.dtype)
        for band in np.unique(bands):
            check_stop()
            own = rows[bands == band]
            box = np.asarray(source[int(own.min()) : int(own.max()) + 1, int(first) : int(last)])
            box = _picked(box.reshape(len(box), -1), own - own.min(), columns - first * inner)
            if len(own) == len(rows):
                return box.astype(self.dtype, copy=False)
            values[as_run(np.flatnonzero(bands == band))] = box
        return values


class Stacked:
    """A source for `Images`: the subjects of one, and then those of another."""

    def __init__(self, first: Images, second: Images) -> None:
        self._parts, self.dtype = (first, second), np.result_type(first.dtype, second.dtype)
        self.shape = (len(first) + len(second), first.locations)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        (first, second), rows = self._parts, np.arange(self.shape[0])[key[0]]
        above, below = rows[rows < len(first)], rows[rows >= len(first)] - len(first)
        return np.r_[first[above, key[1]], second[below, key[1]]]


class Gapped:
    """A source for `Images`: values, with a gap wherever their known variance is missing."""

    def __init__(self, values: Images, variances: Images) -> None:
        self.parts, self.shape, self.dtype = (values, variances), values.shape, values.dtype
        self.chunks = (values._height,)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        values, variances = (part[key] for part in self.parts)
        return np.where(self.lacks_variance(values, variances), np.nan, values)

    @staticmethod
    def lacks_variance(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Where a finite value has none. First-level programs write two zeros outside a mask."""
        return np.isfinite(values) & (~np.isfinite(variances) | ((variances == 0) & (values == 0)))


def is_outside(values: Any) -> bool:
    """Whether an array's values are in a file or in chunks, and so may not fit in memory."""
    if isinstance(values, np.ndarray):
        return getattr(values, "filename", None) is not None
    return isinstance(values, Images) or bool(getattr(values, "chunks", None))


def select(images: Any, rows: Any = slice(None), where: Any = slice(None)) -> Any:
    """Some subjects at some locations, of an array or of `Images`, which stay unread."""
    if isinstance(images, Images):
        return images.select(rows, where)
    if isinstance(where, slice):
        return images[rows][..., where]
    return images[rows].take(np.arange(images.shape[-1])[where], axis=-1)


def flat_blocks(array: Any, size: int = BLOCK_ENTRIES) -> Iterator[np.ndarray]:
    """An array's values in C order, `size` at a time."""
    if not isinstance(array, Images):
        flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
        yield from (flat[start : start + size] for start in range(0, array.size, size))
        return
    rest = np.empty(0, array.dtype)
    for band in array.bands():
        rest = np.r_[rest, array[band].ravel()]
        whole, rest = np.split(rest, [len(rest) // size * size])
        yield from whole.reshape(-1, size)
    yield from [rest] * bool(rest.size)


def digest_of(text: str, *arrays: Any) -> str:
    """The SHA-256 of some text and of the arrays' bytes. Saved files hold it, so it is fixed."""
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        for block in flat_blocks(array):
            digest.update(block.data)
    return digest.hexdigest()


def blocks(length: int, entries_each: int, fewest: int = 1) -> Iterator[slice]:
    """Slices of an axis, each small enough to copy. Work can be stopped between them."""
    width = max(BLOCK_ENTRIES // max(entries_each, 1), fewest)
    for start in range(0, length, width):
        check_stop()
        yield slice(start, start + width)


def tiles(
    values: np.ndarray, columns: np.ndarray, entries_each: int, fewest: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`blocks` of some columns of a tall array, each as its positions and a contiguous copy.

    Copying all of them a few rows at a time is five times as fast as gathering each by itself.
    """
    width = min(max(BLOCK_ENTRIES // max(entries_each, 1), fewest), max(len(columns), 1))
    whole, rest = np.split(columns, [len(columns) // width * width])
    copies = np.empty((len(whole) // width, len(values), width), values.dtype)
    for rows in blocks(len(values), 4 * len(whole)) if whole.size else ():
        band = values[rows][:, as_run(whole)]
        copies[:, rows] = band.reshape(len(band), -1, width).swapaxes(0, 1)
    for own, copy in zip(whole.reshape(-1, width), copies, strict=True):
        check_stop()
        yield own, copy
    if rest.size:
        yield rest, np.ascontiguousarray(values[:, as_run(rest)])


def slabs(length: int, entries_each: int, fewest: int = 1) -> list[slice]:
    """Slices of an axis, each to be read at once. A power of two tends to suit a store's chunks."""
    width = max(2 ** round(math.log2(max(SLAB_ENTRIES / max(entries_each, 1), 1))), fewest)
    return [slice(start, start + width) for start in range(0, length, width)]


def as_run(where: np.ndarray) -> np.ndarray | slice:
    """Positions as a slice, which is many times faster, if each follows the last."""
    is_run = where[-1] - where[0] == len(where) - 1 and (np.diff(where) == 1).all()
    return slice(where[0], where[-1] + 1) if is_run else where


def _picked(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    own, where = as_run(rows), as_run(columns)
    if isinstance(where, slice):
        return values[own, where]
    if not isinstance(own, slice):
        return values[np.ix_(own, where)]
    # `take` is faster, but first copies the whole of an array that is not contiguous.
    return values[own].take(where, axis=1) if values.flags.c_contiguous else values[own, where]


def _in_blocks(values: np.ndarray, start: int, axis: int) -> Iterator[tuple[slice, np.ndarray]]:
    for block in blocks(values.shape[axis], values.shape[1 - axis]):
        some = values[:, block] if axis else values[block]
        yield slice(start + block.start, start + block.start + some.shape[axis]), some
