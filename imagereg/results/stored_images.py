"""An image outcome that a result points to, because the study left it on a disk.

In the result it is `observed_data["outcome"]` as ever, and is read when it is used. Known
variances that were left there with it are pointed to in the same group.
"""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from imagereg.data.images.addresses import address_of, open_address
from imagereg.data.images.blocks import Gapped, Images, digest_of
from imagereg.runtime.messages import InputError
from imagereg.runtime.resources import PathLike

_DIMS = ("subject", "location")
# Those of the outcome, and of its variances.
_POSITIONS = (("source_row", "source_column"), ("variance_row", "variance_column"))


class _Pointer(xr.backends.BackendArray):
    """The sources of the outcome and of any variances, or else what a file says of them."""

    def __init__(self, saved: xr.Dataset, sources: list[Any] | None = None) -> None:
        self.saved, self.record = saved, json.loads(saved.attrs["images"])
        self.shape = tuple(saved.sizes[dim] for dim in _DIMS)
        self.dtype = np.dtype(self.record["dtype"])
        if sources is not None:
            self.sources = sources

    @cached_property
    def sources(self) -> list[Any]:
        pairs = zip(_records(self.record), _POSITIONS, strict=False)
        return [_opened(own, [self.saved[k].values for k in names]) for own, names in pairs]

    def parts(self, observed: xr.Dataset) -> list[Images]:
        """The sources at a group's positions. The user may have taken a part of the group."""
        pairs = zip(self.sources, _POSITIONS, strict=False)
        return [Images(own).select(*(observed[k].values for k in names)) for own, names in pairs]

    def outcome(self, observed: xr.Dataset) -> Images:
        parts = self.parts(observed)
        return parts[0] if len(parts) == 1 else Images(Gapped(*parts))

    def __getitem__(self, key: Any) -> np.ndarray:
        support, images = indexing.IndexingSupport.OUTER_1VECTOR, self.outcome(self.saved)
        return indexing.explicit_indexing_adapter(key, self.shape, support, images.__getitem__)


def observed_images(images: Images, draws: xr.Dataset) -> xr.Dataset:
    """The group `observed_data`. It holds the images if they take less room than the draws do."""
    parts = [images]
    if isinstance(images.source, Gapped):
        parts = [own.select(images.rows, images.columns) for own in images.source.parts]
    if images.nbytes <= draws.nbytes and not getattr(parts[0].source, "is_store", False):
        return xr.Dataset({"outcome": (_DIMS, np.array(images))})
    saved = xr.Dataset()
    for own, names in zip(parts, _POSITIONS, strict=False):
        saved.update({names[0]: (_DIMS[0], own.rows), names[1]: (_DIMS[1], own.columns)})
    first, *known = ({"address": address_of(own.source), "digest": _digest(own)} for own in parts)
    record = first | {"dtype": images.dtype.name} | ({"variances": known[0]} if known else {})
    saved.attrs["images"] = json.dumps(record)
    return _with_outcome(saved, [own.source for own in parts])


def is_pointer(observed: xr.Dataset) -> bool:
    """Whether the group `observed_data` only points to its images."""
    return "images" in observed.attrs


def reopened(saved: xr.Dataset, moved_to: PathLike | None) -> xr.Dataset:
    """The group `observed_data` of a file, with its outcome. Nothing is opened until it is used.

    Variances that are missing from their recorded path are taken to have moved with the outcome.
    """
    if not is_pointer(saved):
        return saved
    record = json.loads(saved.attrs["images"])
    if moved_to is not None and record["address"]:
        old, new = record["address"]["path"], Path(moved_to).resolve()
        for address in filter(None, (own["address"] for own in _records(record))):
            if (path := address["path"]) == old or not Path(path).exists():
                address["path"] = os.path.normpath(new / os.path.relpath(path, old))
    return _with_outcome(saved.assign_attrs(images=json.dumps(record)), None)


def outcome_images(observed: xr.Dataset) -> Images:
    """Those of the group `observed_data`, unread."""
    if (pointer := observed["outcome"].encoding.get("pointer")) is None:
        return Images(observed["outcome"].values)
    return pointer.outcome(observed)


def variance_images(observed: xr.Dataset) -> Images | None:
    """The known variances that the group `observed_data` points to, unread."""
    if _POSITIONS[1][0] not in observed:
        return None
    # A copy that has lost the pointer still has the record of it.
    pointer = observed["outcome"].encoding.get("pointer") or _Pointer(observed)
    return pointer.parts(observed)[1]


def _records(record: dict[str, Any]) -> list[dict[str, Any]]:
    return [record, record["variances"]] if "variances" in record else [record]


def _opened(record: dict[str, Any], positions: list[np.ndarray]) -> Any:
    """The source that a record points to, if it still holds the same values at these positions."""
    address, need = record["address"], "This needs the fitted images"
    if address is None:
        raise InputError(
            f"{need}, and they were in no file. Fit again from a memory map or a Zarr store."
        )
    if not Path(address["path"]).exists():
        raise InputError(
            f"{need}, and {address['path']} is gone. If it has moved, give its new path, as in "
            "load(path, store=...)."
        )
    source = open_address(address)
    try:
        is_same = _digest(Images(source).select(*positions)) == record["digest"]
    except IndexError:
        is_same = False
    if not is_same:
        raise InputError(f"{need}, and {address['path']} now holds others. Fit again.")
    return source


def _with_outcome(saved: xr.Dataset, sources: list[Any] | None) -> xr.Dataset:
    pointer = _Pointer(saved, sources)
    values = indexing.LazilyIndexedArray(pointer)
    return saved.assign(outcome=xr.Variable(_DIMS, values, encoding={"pointer": pointer}))


def _digest(images: Images) -> str:
    """Of one image, of a few locations of the others, and of what a store was made from."""
    row, column = images.subjects // 2, images.locations // 2
    made_from = str(getattr(images.source, "digest", ""))
    return digest_of(made_from, images[row], images[:, column : column + 8])
