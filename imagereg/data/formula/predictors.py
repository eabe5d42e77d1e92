"""The images on the right of a formula, as one array."""

from typing import Any

import numpy as np

from imagereg.data.formula.roles import Roles
from imagereg.data.formula.totals import volume_scaled
from imagereg.data.images.blocks import Images
from imagereg.runtime.scratch import is_mapped, working_array


def stack_predictors(
    roles: Roles, arrays: dict[str, np.ndarray], subjects: int, locations: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The (subject, channel, location) images on the right of the formula, and their terms."""
    parts = {
        term: (volume_scaled if scaled else np.asarray)(_with_channels(_held(arrays[image])))
        for term, image, scaled in roles.predictors
    }
    names = tuple(
        name if part.shape[1] == 1 else f"{name}[{channel}]"
        for name, part in parts.items()
        for channel in range(part.shape[1])
    )
    blocks = list(parts.values()) or [np.empty((subjects, 0, locations), np.float32)]
    if len(blocks) == 1:
        return blocks[0], names
    shape, on_disk = (subjects, len(names), locations), any(map(is_mapped, blocks))
    return np.concatenate(blocks, 1, working_array(shape, np.result_type(*blocks), on_disk)), names


def _with_channels(array: np.ndarray) -> np.ndarray:
    """Images as (subject, channel, location)."""
    return array if array.ndim == 3 else array[:, None]


def _held(images: Any) -> np.ndarray:
    """As an array: a view of the source where there is one, and otherwise a working copy."""
    if not isinstance(images, Images):
        return np.asarray(images)
    whole = Images(source := images.source)
    is_whole = all(map(np.array_equal, (images.rows, images.columns), (whole.rows, whole.columns)))
    is_plain = isinstance(source, np.ndarray) and source.flags.c_contiguous
    if is_whole and is_plain and source.dtype == images.dtype:
        return np.asarray(images)
    copy = working_array(images.shape, images.dtype, on_disk=True)
    for band, values in images.by_subject():
        copy[band] = values
    return copy
