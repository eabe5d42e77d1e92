"""One (subject, location) array of a Zarr store, whose damage is never read as data."""

from pathlib import Path
from typing import Any

import numpy as np

from imagereg.runtime.messages import InputError

DIGEST = "imagereg_digest"

# A band of subjects is one file, and is held in memory while it is written.
_BAND_BYTES, _TALLEST = 2**28, 1024
_CHUNK_WIDTH = 512


class StoredArray:
    """A Zarr array whose chunks have checksums, and whose bands all have files."""

    ndim, is_store = 2, True

    def __init__(self, array: Any) -> None:
        self.array, self.digest = array, array.attrs[DIGEST]
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks
        self.store, self.path = array.store, array.path

    @classmethod
    def at(cls, root: Path, name: str, subjects: int, like: np.ndarray, digest: str) -> Any:
        """The array of this name, which is made for images `like` this one if it is not there."""
        import zarr
        from zarr.codecs import BloscCodec, Crc32cCodec

        store = zarr.storage.LocalStore(root)
        if (root / name / "zarr.json").exists():
            return cls(zarr.open_array(store, path=name))
        shape, dtype = (subjects, len(like)), like.dtype
        height = 2 ** int(np.log2(max(_BAND_BYTES // (shape[1] * dtype.itemsize), 1)))
        height, width = min(height, _TALLEST, shape[0]), min(_CHUNK_WIDTH, shape[1])
        # A background or whole numbers have many zero bytes. Other floats hardly compress, and
        # trying doubles the time of every write and read.
        compresses = like.tobytes().count(0) > like.nbytes / 4
        codecs = [*[BloscCodec(cname="lz4", clevel=1)] * compresses, Crc32cCodec()]
        array = zarr.create_array(
            store,
            name=name,
            shape=shape,
            dtype=dtype,
            chunks=(height, width),
            shards=(height, -(-shape[1] // width) * width),
            compressors=codecs,
            fill_value=np.nan,
            dimension_names=("subject", "location"),
            attributes={DIGEST: digest},
        )
        return cls(array)

    @property
    def folder(self) -> Path:
        return Path(self.store.root, self.path)

    def write(self, start: int, band: np.ndarray) -> None:
        self.array.with_config({"write_empty_chunks": True})[start : start + len(band)] = band

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        first, last, _ = key[0].indices(self.shape[0])
        bands = range(first // self.chunks[0], (last - 1) // self.chunks[0] + 1)
        files = [self.folder / "c" / str(band) / "0" for band in bands]
        try:
            # Zarr would read a missing or empty file as gaps.
            if all(file.stat().st_size for file in files):
                return np.asarray(self.array[key])
            reason = "it is empty"
        except (OSError, ValueError, RuntimeError) as error:
            reason = str(error)
        if len(files) > 1:
            for band in bands:
                self[band * self.chunks[0] : (band + 1) * self.chunks[0], key[1]]
        raise InputError(
            f"The store's file {files[0]} is damaged ({reason}). Delete {self.store.root}, and "
            "load the study again."
        )
