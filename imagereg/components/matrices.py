"""Functions of matrices, on the host."""

import numpy as np
from scipy import linalg

_CACHED_ENTRIES = 2**15


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which unlike the eigenvectors moves smoothly with the data."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def leading_eigenpairs(rows: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of rows · rowsᵀ in falling order, and their (row, ·) eigenvectors."""
    gram, leading = (rows @ rows.T).astype(float), (len(rows) - number, len(rows) - 1)
    values, vectors = linalg.eigh(gram, subset_by_index=leading, check_finite=False)
    return values[::-1], vectors[:, ::-1]


def padded_stack(*arrays: np.ndarray, axis: int = 0) -> np.ndarray:
    """`np.stack`, with zeros at the end of each axis along which an array is the shorter."""
    shape = np.max([np.shape(own) for own in arrays], axis=0)
    if not shape.size:
        return np.array(arrays)
    return np.stack([np.pad(own, np.c_[0 * shape, shape - own.shape]) for own in arrays], axis)


def subtract_product(values: np.ndarray, design: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """values − design · coef, in place and in pieces that stay in the cache.

    SciPy's BLAS could do it in one call, but its threads and those of NumPy's then slow each other.
    """
    step = max(_CACHED_ENTRIES // max(values.shape[1], 1), 1)
    for start in range(0, len(values), step):
        values[start : start + step] -= design[start : start + step] @ coef
    return values
