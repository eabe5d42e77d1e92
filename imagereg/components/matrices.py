"""Functions of matrices, on the host."""

import numpy as np
from scipy import linalg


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
