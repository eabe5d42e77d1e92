"""Bring volumes onto one grid: reorient them, and average them into larger voxels."""

import itertools
from functools import lru_cache

import numpy as np
from nibabel import orientations
from scipy import sparse

from imagereg.runtime.messages import InputError
from imagereg.spatial.domain import same_grid


def reorient(
    values: np.ndarray, affine: np.ndarray, shape: tuple[int, ...], target: np.ndarray
) -> np.ndarray | None:
    """The values on the target grid, if flipping and swapping axes brings them there."""
    if values.shape == shape and same_grid(target, affine, shape):
        return values
    if values.ndim != 3 or len(shape) != 3 or not abs(np.linalg.det(affine)) > 0:
        return None
    turn = orientations.io_orientation(np.linalg.solve(target, affine))
    turned = orientations.apply_orientation(values, turn)
    placed = affine @ orientations.inv_ornt_aff(turn, values.shape)
    return turned if turned.shape == shape and same_grid(target, placed, shape) else None


def coarsening_factors(spacing: np.ndarray, voxel_size: float) -> tuple[float, ...]:
    """Old voxels to a new one, along each axis. An axis that is coarser already is kept."""
    factors = voxel_size / spacing
    factors = np.where(np.abs(factors - factors.round()) < 1e-3, factors.round(), factors)
    if (factors < 1).all():
        sizes = "×".join(f"{size:g}" for size in spacing)
        raise InputError(
            f"voxel_size={voxel_size:g} is finer than the images' voxels ({sizes} mm). "
            "It only averages: give a larger size, or none."
        )
    return tuple(np.maximum(factors, 1).tolist())


def coarse_affine(affine: np.ndarray, factors: tuple[float, ...]) -> np.ndarray:
    """The affine that puts each large voxel at the centre of those that it averages."""
    step = np.eye(4)
    for axis, factor in enumerate(factors):
        step[axis, axis], step[axis, 3] = factor, (factor - 1) / 2
    return affine @ step


def coarsen(values: np.ndarray, factors: tuple[float, ...]) -> np.ndarray:
    """Average over large voxels, each small one weighted by its share inside. NaN spreads."""
    # Files hold the last axis slowest, so the transpose is contiguous, and the few slices of one
    # slab stay in the cache while they are converted.
    slices = values.T
    (overlap, total), *within = map(_overlap, slices.shape, reversed(factors))
    result = np.zeros((len(total), *(len(own) for _, own in within)))
    for row, (start, stop) in enumerate(itertools.pairwise(overlap.indptr)):
        slab = slices[overlap.indices[start] : overlap.indices[stop - 1] + 1]
        if not slab.any():  # as most of a lesion map is
            continue
        part = overlap.data[start:stop] @ slab.reshape(len(slab), -1).astype(float) / total[row]
        # Each step averages the leading axis and moves it last.
        for weights, sums in within:
            part = (weights @ part.reshape(weights.shape[1], -1) / sums).T
        result[row] = part.reshape(result.shape[1:])
    return result.T


@lru_cache(maxsize=8)
def _overlap(length: int, factor: float) -> tuple[sparse.csr_array, np.ndarray]:
    starts = factor * np.arange(np.ceil(length / factor - 1e-9))[:, None]
    small = np.arange(length)
    overlap = np.minimum(small + 1, starts + factor) - np.maximum(small, starts)
    overlap[overlap < 1e-9] = 0
    return sparse.csr_array(overlap), overlap.sum(axis=1, keepdims=True)
