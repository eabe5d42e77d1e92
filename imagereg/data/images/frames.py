"""One subject's image, whatever format it came in."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np


class Frame(NamedTuple):
    """Values, and what their file says of where they lie."""

    values: np.ndarray
    affine: np.ndarray | None = None
    on_vertices: bool = False
    axis: Any = None  # CIFTI's account of which vertices, voxels or parcels it holds
    structures: tuple[tuple[str, int], ...] = ()  # as in Domain
    names: tuple[str, ...] | None = None  # of parcels or columns
    legend: Mapping[int, str] | None = None  # an atlas's names, by label
    counts_from_zero: bool = False  # whether the label 0 may be a region
    space_code: int | None = None
    step: float = 0.0  # between the values that scaled integers can hold
    sparse: bool = False  # whether vertices after the last value may have been left out
    doubts: tuple[str, ...] = ()  # how the header contradicts itself
    parts: tuple[Any, ...] = ()  # a frame for each hemisphere, in place of values


class Source(Protocol):
    """Where a frame comes from. As text, it names itself for messages."""

    def read(self) -> Frame: ...


def vertex_values(frame: Frame, size: int) -> np.ndarray | None:
    """A value for each of a mesh's vertices, or None if the frame has another number."""
    # FreeSurfer folds a long overlay into a volume, whose first axis runs fastest.
    values = frame.values.ravel(order="C" if frame.affine is None else "F")
    if frame.sparse and values.size < size:
        return np.append(values, np.full(size - values.size, np.nan))
    return values if values.size == size else None
