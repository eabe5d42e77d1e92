"""Images read a block at a time, whatever holds their values."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from imagereg.runtime.stopping import check_stop

# Larger blocks leave the cache, and each of their temporaries has to be paged in afresh.
_BLOCK_ENTRIES = 2**19


class Images:
    """(subject, location) values, with NaN in the gaps.

    They may be in anything that has a `shape` and can be sliced, such as a memory map or an HDF5
    dataset. Nothing here reads them whole.
    """

    def __init__(self, values: Any) -> None:
        self._values: Any = values._values if isinstance(values, Images) else values
        self.subjects, self.locations = map(int, self._values.shape)

    def at(self, where: np.ndarray | slice) -> np.ndarray:
        """The values at a slice of locations, or at rising positions. It may be a view."""
        run = where if isinstance(where, slice) else as_run(where)
        if isinstance(run, np.ndarray) and isinstance(self._values, np.ndarray):
            return self._values.take(run, axis=1)
        return np.asarray(self._values[:, run])

    def by_location(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All the subjects at a few locations at a time."""
        return ((block, self.at(block)) for block in blocks(self.locations, self.subjects))

    def by_subject(self) -> Iterator[tuple[slice, np.ndarray]]:
        """A few whole images at a time."""
        for block in blocks(self.subjects, self.locations):
            yield block, np.asarray(self._values[block])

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


def blocks(length: int, entries_each: int) -> Iterator[slice]:
    """Slices of an axis, each small enough to copy. Work can be stopped between them."""
    width = max(_BLOCK_ENTRIES // max(entries_each, 1), 1)
    for start in range(0, length, width):
        check_stop()
        yield slice(start, start + width)


def as_run(where: np.ndarray) -> np.ndarray | slice:
    """Rising positions as a slice, which is many times faster, if they have no gap."""
    return slice(where[0], where[-1] + 1) if where[-1] - where[0] == len(where) - 1 else where
